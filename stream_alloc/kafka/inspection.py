"""Looking at an experiment from outside: its status and its history."""

import asyncio
from collections.abc import AsyncGenerator, Iterator
from typing import TypeVar

import msgspec

from stream_alloc.engine.state import State
from stream_alloc.errors import UserError
from stream_alloc.events import Status
from stream_alloc.experiment import Experiment
from stream_alloc.flow.mail import BY_BIN
from stream_alloc.flow.stage import AllocatorStage, Setting
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.log import read_log
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.kafka.topics import partition_counts
from stream_alloc.kafka.trouble import user_errors
from stream_alloc.record.history import Step, replay

T = TypeVar("T")


async def published_status(broker: Broker) -> list[Status]:
    """Each bin's latest status event."""
    async with broker.admin() as admin:
        if "status" not in await partition_counts(admin, broker):
            raise UserError(f"{broker.topic('status')} does not exist: has a worker been started?")
    latest: dict[str, Status] = {}
    async for statuses in _scan_status(broker):
        for status in statuses:
            # After a crash, an old status can be published again behind a newer one.
            if revision(status) >= revision(latest.get(status["bin"], status)):
                latest[status["bin"]] = status
    return list(latest.values())


def past_status(broker: Broker) -> Iterator[Status]:
    """What the status topic holds, oldest first. Compaction may have left only each bin's last."""
    return _one_by_one(broker, _scan_status(broker))


def read_status(body: bytes | None) -> Status | None:
    try:
        status = msgspec.json.decode(body or b"", type=Status)
        revision(status)
    except ValueError:
        return None
    return status


def revision(status: Status) -> tuple[int, ...]:
    """Rises with each status of a bin."""
    return tuple(map(int, status["id"].split(":")[-3:]))


def history(broker: Broker, experiment: Experiment, secret: str) -> Iterator[Step]:
    """Replay the allocator's log as it stands now."""
    return _one_by_one(broker, _replay_allocators(broker, experiment, secret))


def _one_by_one(broker: Broker, chunks: AsyncGenerator[list[T], None]) -> Iterator[T]:
    """For commands, which have no event loop."""

    async def next_chunk() -> list[T] | None:
        return await anext(chunks, None)

    with user_errors(broker), asyncio.Runner() as runner:
        while (chunk := runner.run(next_chunk())) is not None:
            yield from chunk


async def _scan_status(broker: Broker) -> AsyncGenerator[list[Status], None]:
    async for _, records in scan(broker, await extents(broker, [("status", 0)])):
        yield [status for record in records if (status := read_status(record.value))]


async def _replay_allocators(
    broker: Broker, experiment: Experiment, secret: str
) -> AsyncGenerator[list[Step], None]:
    setting = Setting(experiment, secret, (await read_log(broker, experiment, secret)).partitions)
    log = await extents(broker, addresses(setting.partitions, BY_BIN))
    stages = {address: AllocatorStage(setting, address[1], State(), 0) for address in log}
    async for address, records in scan(broker, log):
        stage = stages[address]
        stage.feed(records)
        while stage.has_work:
            yield list(replay(stage.allocator, stage.take()[0]))
