"""A consumer that no record can stop.

Kafka accepts a header name that is not UTF-8, and aiokafka then cannot read the rest of its batch.
When that happens we fetch once by ourselves, and leave the headers unread.
"""

import struct
from collections.abc import Iterator
from typing import Any

from aiokafka import AIOKafkaClient, AIOKafkaConsumer, ConsumerRecord, TopicPartition, codec, errors
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.util import decode_varint

from stream_alloc.kafka.cluster_client import ClusterClient
from stream_alloc.kafka.probe import STAMPED_END, START, OffsetProbe

Fetch = dict[TopicPartition, list[ConsumerRecord]]

# A record batch's header, as Kafka's message format 2 lays it out.
_BATCH = struct.Struct(">qi9xhiqqq6xi")
_LENGTH_END = 12
_CODECS = [bytes, codec.gzip_decode, codec.snappy_decode, codec.lz4_decode, codec.zstd_decode]
_BROKER_TIME, _TRANSACTIONAL, _MARKER = 8, 16, 32
_READ_COMMITTED, _FETCH_BYTES = 1, 256 * 1024


class Consumer(AIOKafkaConsumer):  # type: ignore[misc]
    """An aiokafka consumer that gets past unreadable headers and deposed leaders."""

    def __init__(self, connection: dict[str, Any], options: dict[str, Any]) -> None:
        super().__init__(**connection | options)
        self._connection = connection
        self._next_offsets: dict[TopicPartition, int] = {}

    def seek(self, partition: TopicPartition, offset: int) -> None:
        super().seek(partition, offset)
        self._next_offsets[partition] = offset

    def is_at_open_transaction(self, partition: TopicPartition, offset: int) -> bool:
        """Say whether, at the last fetch, a transaction kept the records from here on unread."""
        if partition not in self.assignment():
            return False
        readable_end, end = self.last_stable_offset(partition), self.highwater(partition)
        return end is not None and bool(readable_end <= offset < end)

    async def getmany(self, *partitions: TopicPartition, **options: Any) -> Fetch:
        try:
            fetched: Fetch = await super().getmany(*partitions, **options)
        except UnicodeDecodeError:
            return await self._fetch_without_headers()
        except errors.OffsetOutOfRangeError as error:
            await self._doubt_leader(error.args[0])
            raise
        for partition, records in fetched.items():
            self._next_offsets[partition] = records[-1].offset + 1
        return fetched

    async def _doubt_leader(self, positions: dict[TopicPartition, int]) -> None:
        """Raise a passing error if these offsets exist after all.

        A deposed leader lacks the latest records, and so calls their offsets out of range.
        """
        probe = OffsetProbe(self._client)
        starts, ends = [await probe.offsets(positions, mark) for mark in (START, STAMPED_END)]
        if all(starts[each] <= offset <= ends[each] for each, offset in positions.items()):
            raise errors.NotLeaderForPartitionError("a deposed leader answered a fetch")

    async def _fetch_without_headers(self) -> Fetch:
        """Fetch every partition again, since the failed call dropped the records of all."""
        starts = {
            partition: self._next_offsets.get(partition, await self.position(partition))
            for partition in self.assignment() - self.paused()
        }
        client = ClusterClient.take_over(AIOKafkaClient(**self._connection))
        try:
            await client.bootstrap()
            await client.set_topics({partition.topic for partition in starts})
            found = {each: await _fetch(client, each, start) for each, start in starts.items()}
        finally:
            await client.close()
        fetched = {}
        for partition in starts.keys() & (self.assignment() - self.paused()):
            if self._next_offsets.get(partition, starts[partition]) == starts[partition]:
                records, next_offset = found[partition]
                self.seek(partition, next_offset)
                if records:
                    fetched[partition] = records
        return fetched


async def _fetch(
    client: AIOKafkaClient, partition: TopicPartition, start: int
) -> tuple[list[ConsumerRecord], int]:
    wanted = [(partition.topic, [(partition.partition, start, _FETCH_BYTES)])]
    request = FetchRequest(0, 1, _FETCH_BYTES, _READ_COMMITTED, wanted)
    leader = client.cluster.leader_for_partition(partition)
    if leader in (None, -1):
        raise errors.LeaderNotAvailableError(partition)
    [answer] = (await client.send(leader, request)).to_object()["topics"][0]["partitions"]
    if answer["error_code"]:
        raise errors.for_code(answer["error_code"])({partition: start})
    aborted = sorted(
        (t["first_offset"], t["producer_id"]) for t in answer["aborted_transactions"] or ()
    )
    data, position, next_offset = answer["message_set"], 0, start
    records, aborting = [], set()
    while position + _BATCH.size <= len(data):
        base, length, flags, span, first_time, last_time, producer, count = _BATCH.unpack_from(
            data, position
        )
        body_start, position = position + _BATCH.size, position + _LENGTH_END + length
        if position > len(data):
            break
        next_offset = base + span + 1
        while aborted and aborted[0][0] <= base:
            aborting.add(aborted.pop(0)[1])
        if flags & _MARKER:
            aborting.discard(producer)
        elif not (flags & _TRANSACTIONAL and producer in aborting):
            body = bytearray(_CODECS[flags & 7](data[body_start:position]))
            for delay, step, key, value in _records(body, count):
                time = last_time if flags & _BROKER_TIME else first_time + delay
                if base + step >= start:
                    record = ConsumerRecord(
                        topic=partition.topic,
                        partition=partition.partition,
                        offset=base + step,
                        timestamp=time,
                        timestamp_type=1 if flags & _BROKER_TIME else 0,
                        key=key,
                        value=value,
                        checksum=None,
                        serialized_key_size=-1,
                        serialized_value_size=-1,
                        headers=(),
                    )
                    records.append(record)
    return records, next_offset


def _records(body: bytearray, count: int) -> Iterator[tuple[int, int, bytes | None, bytes | None]]:
    """Yield each record's time and offset within its batch, its key and its value."""
    end = 0
    for _ in range(count):
        length, position = decode_varint(body, end)
        end = position + length
        delay, position = decode_varint(body, position + 1)
        step, position = decode_varint(body, position)
        key, position = _bytes(body, position)
        yield delay, step, key, _bytes(body, position)[0]


def _bytes(body: bytearray, position: int) -> tuple[bytes | None, int]:
    length, start = decode_varint(body, position)
    return (None, start) if length < 0 else (bytes(body[start : start + length]), start + length)
