"""Reading a topic's partitions together, in the order of their records' timestamps."""

import heapq
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping

from aiokafka import ConsumerRecord, TopicPartition

from stream_alloc.kafka.consumer import Consumer
from stream_alloc.kafka.probe import Offsets

_CHUNK_RECORDS = 2000
_PATIENCE_SECONDS = 30

_Unread = dict[TopicPartition, deque[ConsumerRecord]]


async def in_time_order(
    consumer: Consumer, stretches: Mapping[TopicPartition, range]
) -> AsyncIterator[tuple[list[ConsumerRecord], Offsets]]:
    """Yield these offsets' records in chunks, each with the offsets at which the rest begin.

    A partition keeps its own order, whatever its timestamps. The consumer is left paused.
    """
    unread: _Unread = {each: deque() for each, offsets in stretches.items() if offsets}
    fetched_to = {each: stretches[each].start for each in unread}
    for partition, offset in fetched_to.items():
        consumer.seek(partition, offset)
    consumer.resume(*unread)
    while unread:
        give_up = time.monotonic() + _PATIENCE_SECONDS
        while empty := [p for p in unread if not unread[p] and fetched_to[p] < stretches[p].stop]:
            for partition, records in (await consumer.getmany(*empty, timeout_ms=200)).items():
                unread[partition].extend(r for r in records if r.offset in stretches[partition])
            # A transaction's marker, or one that was aborted, moves the position with no record.
            for partition in empty:
                if (position := await consumer.position(partition)) > fetched_to[partition]:
                    fetched_to[partition] = min(position, stretches[partition].stop)
                    give_up = time.monotonic() + _PATIENCE_SECONDS
                if position >= stretches[partition].stop:
                    consumer.pause(partition)
            if time.monotonic() > give_up:
                raise TimeoutError("the broker stopped sending records")
        chunk = _take_earliest(unread)
        yield chunk, {p: rest[0].offset if rest else fetched_to[p] for p, rest in unread.items()}
        unread = {
            p: rest for p, rest in unread.items() if rest or fetched_to[p] < stretches[p].stop
        }


def _take_earliest(unread: _Unread) -> list[ConsumerRecord]:
    """Take records until a partition runs out, since its next one may be the earliest of all."""
    heads = [(rest[0].timestamp, rest[0].partition, rest) for rest in unread.values() if rest]
    heapq.heapify(heads)
    chunk: list[ConsumerRecord] = []
    while heads and len(chunk) < _CHUNK_RECORDS:
        _, partition, rest = heads[0]
        chunk.append(rest.popleft())
        if not rest:
            break
        heapq.heapreplace(heads, (rest[0].timestamp, partition, rest))
    return chunk
