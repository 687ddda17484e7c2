"""A stage's progress, as its consumer group's committed offsets."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

from aiokafka import OffsetAndMetadata
from aiokafka.errors import KafkaConnectionError, KafkaError

from stream_alloc.engine.formats import NEWEST_FORMAT
from stream_alloc.errors import Refusal
from stream_alloc.flow.commit import ControlPosition, Progress
from stream_alloc.flow.output_buffer import Address
from stream_alloc.kafka.admin import Admin
from stream_alloc.kafka.broker import Broker

T = TypeVar("T")

_FENCE = "upgrade-stream-alloc:this-experiment-needs-format-"


def to_offset(progress: Progress) -> OffsetAndMetadata:
    """Encode progress as a commit. Its metadata, the control position, is a stored format."""
    passed = progress.passed
    numbers = (passed.offset, passed.time, *passed.amendments) if passed else ()
    return OffsetAndMetadata(progress.offset, " ".join(map(str, numbers)))


def from_offset(stored: OffsetAndMetadata) -> Progress:
    numbers = [int(word) for word in (stored.metadata or "").split()]
    passed = ControlPosition(numbers[0], numbers[1], tuple(numbers[2:])) if numbers else None
    return Progress(stored.offset, passed)


def fence_offset(format: int) -> OffsetAndMetadata:
    """Make the commit that stops any older release from reading a group's progress.

    A release of format 2 reads every commit's metadata as numbers, and fails on these words.
    """
    return OffsetAndMetadata(0, f"{_FENCE}{format}")


async def committed(admin: Admin, broker: Broker, stage: str) -> dict[Address, Progress]:
    """Ask the broker how far a stage has published."""
    found = await ask_coordinator(lambda: admin.list_consumer_group_offsets(broker.topic(stage)))
    progress = {}
    for partition, stored in found.items():
        metadata = stored.metadata or ""
        if metadata.startswith(_FENCE):
            if int(metadata.removeprefix(_FENCE)) > NEWEST_FORMAT:
                raise Refusal(f"{broker.name} has moved to a newer format: upgrade stream-alloc")
        elif stored.offset >= 0:
            progress[broker.address_of(partition)] = from_offset(stored)
    return progress


async def commit_for_idle_group(
    broker: Broker, stage: str, progress: Mapping[Address, Progress]
) -> None:
    """Tell the broker how far a stage has published, while no worker runs it."""
    offsets = {broker.partition(address): to_offset(each) for address, each in progress.items()}
    async with broker.consumer(group_id=broker.topic(stage)) as consumer:
        consumer.assign(list(offsets))
        await consumer.commit(offsets)


async def ask_coordinator(ask: Callable[[], Awaitable[T]]) -> T:
    """Ask about a group until its coordinator can answer."""
    async with asyncio.timeout(30):
        while True:
            try:
                return await ask()
            except KafkaError as error:
                # The coordinator has moved or is loading, or a new cluster is setting groups up.
                if not error.retriable or isinstance(error, KafkaConnectionError):
                    raise
            await asyncio.sleep(0.1)
