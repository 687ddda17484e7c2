"""A stage's progress, as its consumer group's committed offsets."""

import asyncio

from aiokafka import OffsetAndMetadata
from aiokafka.errors import KafkaConnectionError, KafkaError

from stream_alloc.flow.commit import ControlPosition, Progress
from stream_alloc.flow.output_buffer import Address
from stream_alloc.kafka.admin import Admin
from stream_alloc.kafka.broker import Broker


def to_offset(progress: Progress) -> OffsetAndMetadata:
    """The metadata is a stored format: the control position's numbers, with spaces between."""
    passed = progress.passed
    numbers = (passed.offset, passed.time, *passed.amendments) if passed else ()
    return OffsetAndMetadata(progress.offset, " ".join(map(str, numbers)))


def from_offset(stored: OffsetAndMetadata) -> Progress:
    numbers = [int(word) for word in (stored.metadata or "").split()]
    passed = ControlPosition(numbers[0], numbers[1], tuple(numbers[2:])) if numbers else None
    return Progress(stored.offset, passed)


async def committed(admin: Admin, broker: Broker, stage: str) -> dict[Address, Progress]:
    """How far a stage has published, where the broker remembers."""
    found = None
    async with asyncio.timeout(30):
        while found is None:
            try:
                found = await admin.list_consumer_group_offsets(broker.topic(stage))
            except KafkaError as error:
                # The coordinator has moved or is loading, or a new cluster is setting groups up.
                if not error.retriable or isinstance(error, KafkaConnectionError):
                    raise
                await asyncio.sleep(0.1)
    return {
        broker.address_of(partition): from_offset(stored)
        for partition, stored in found.items()
        if stored.offset >= 0
    }
