"""The log's manifest, for those who only want to know what is running."""

from contextlib import suppress

from aiokafka.errors import TopicAuthorizationFailedError

from stream_alloc.engine.manifest import Manifest
from stream_alloc.flow.output_buffer import BY_SUBJECT, MANIFEST_KEY, Address
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.scan import extents, scan
from stream_alloc.kafka.topics import partition_counts

_FIRST = Address(BY_SUBJECT, 0)


async def visible_topics(broker: Broker) -> dict[str, int]:
    """Count the partitions of the experiment's topics that exist, and that this user may see."""
    async with broker.admin() as admin:
        return await partition_counts(admin, broker)


async def find_manifest(broker: Broker) -> Manifest | None:
    """Read the log's first manifest, or return None if there is none that this user may read."""
    if BY_SUBJECT in await visible_topics(broker):
        with suppress(TopicAuthorizationFailedError):
            held = (await extents(broker, [_FIRST]))[_FIRST]
            found = [each async for _, some in scan(broker, {_FIRST: held[:1]}) for each in some]
            if found and found[0].key == MANIFEST_KEY:
                return Manifest.decode(found[0].value, broker.describe(_FIRST))
    return None
