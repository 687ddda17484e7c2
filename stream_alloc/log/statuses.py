"""The status topic, which can be read without the secret."""

from collections.abc import AsyncGenerator, Iterator

import msgspec

from stream_alloc.engine.outputs import Revision
from stream_alloc.errors import UserError
from stream_alloc.events import Status
from stream_alloc.flow.output_buffer import STATUS
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.scan import extents, iterate, scan
from stream_alloc.kafka.topics import partition_counts


async def published_status(broker: Broker) -> list[Status]:
    """Each bin's latest status event."""
    async with broker.admin() as admin:
        if "status" not in await partition_counts(admin, broker):
            raise UserError(f"{broker.topic('status')} does not exist: has a worker been started?")
    latest: dict[str, Status] = {}
    async for statuses in _scan_status(broker):
        for status in statuses:
            # After a crash, an old status can be published again behind a newer one.
            if Revision.of(status) >= Revision.of(latest.get(status["bin"], status)):
                latest[status["bin"]] = status
    return list(latest.values())


def past_status(broker: Broker) -> Iterator[Status]:
    """What the status topic holds, oldest first. Compaction may have left only each bin's last."""
    return iterate(broker, _scan_status(broker))


def read_status(body: bytes | None) -> Status | None:
    try:
        status = msgspec.json.decode(body or b"", type=Status)
        Revision.of(status)
    except ValueError:
        return None
    return status


async def _scan_status(broker: Broker) -> AsyncGenerator[list[Status], None]:
    async for _, records in scan(broker, await extents(broker, [STATUS])):
        yield [status for record in records if (status := read_status(record.value))]
