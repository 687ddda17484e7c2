"""Reading a fixed stretch of some partitions, outside any consumer group."""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterable, Iterator, Mapping
from typing import TypeVar

from aiokafka import ConsumerRecord

from stream_alloc.flow.output_buffer import Address
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.probe import READABLE_END, START
from stream_alloc.kafka.retry import user_errors

T = TypeVar("T")

_PATIENCE_SECONDS = 30


def addresses(partitions: Mapping[str, int], *topics: str) -> list[Address]:
    return [Address(topic, number) for topic in topics for number in range(partitions[topic])]


async def extents(broker: Broker, wanted: Iterable[Address]) -> dict[Address, range]:
    """Find the offsets that each partition holds now."""
    partitions = [broker.partition(address) for address in wanted]
    async with broker.probe() as probe:
        starts = await probe.offsets(partitions, START)
        ends = await probe.offsets(partitions, READABLE_END)
    return {broker.address_of(each): range(starts[each], ends[each]) for each in partitions}


async def scan(
    broker: Broker, stretches: Mapping[Address, range]
) -> AsyncGenerator[tuple[Address, list[ConsumerRecord]], None]:
    """Yield the records at these offsets of each partition, a fetch at a time."""
    left = {broker.partition(address): offsets for address, offsets in stretches.items() if offsets}
    if not left:
        return
    async with broker.consumer(fetch_max_wait_ms=10) as consumer:
        consumer.assign(list(left))
        for partition, offsets in left.items():
            consumer.seek(partition, offsets.start)
        last_heard = time.monotonic()
        while left:
            for partition, records in (await consumer.getmany(*left, timeout_ms=200)).items():
                end = left[partition].stop
                broker.scanned += len(records)
                yield broker.address_of(partition), [each for each in records if each.offset < end]
                last_heard = time.monotonic()
            for partition in list(left):
                if await consumer.position(partition) >= left[partition].stop:
                    consumer.pause(partition)
                    del left[partition]
            if time.monotonic() - last_heard > _PATIENCE_SECONDS:
                raise TimeoutError("the broker stopped sending records")


def iterate(broker: Broker, chunks: AsyncGenerator[list[T], None]) -> Iterator[T]:
    """Yield the chunks' elements one by one, for commands, which have no event loop."""

    async def next_chunk() -> list[T] | None:
        return await anext(chunks, None)

    with user_errors(broker), asyncio.Runner() as runner:
        while (chunk := runner.run(next_chunk())) is not None:
            yield from chunk
