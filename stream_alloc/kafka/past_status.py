"""What the status topic still holds, for those who cannot replay the log."""

import asyncio
from collections.abc import AsyncGenerator, Iterator

from stream_alloc.events import Status
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.inspection import read_status
from stream_alloc.kafka.scan import extents, scan
from stream_alloc.kafka.trouble import user_errors


def past_status(broker: Broker) -> Iterator[Status]:
    """Oldest first. Compaction may have left only each bin's latest."""
    fetches = _fetch(broker)

    async def next_fetch() -> list[Status] | None:
        return await anext(fetches, None)

    with user_errors(broker), asyncio.Runner() as runner:
        while (statuses := runner.run(next_fetch())) is not None:
            yield from statuses


async def _fetch(broker: Broker) -> AsyncGenerator[list[Status], None]:
    async for _, records in scan(broker, await extents(broker, [("status", 0)])):
        yield [status for record in records if (status := read_status(record.value))]
