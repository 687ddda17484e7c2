"""Publishing so that a failure leaves no gap."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
from aiokafka import AIOKafkaProducer, errors
from aiokafka.producer.message_accumulator import BatchBuilder

from stream_alloc.engine.items import Envelope
from stream_alloc.errors import UserError
from stream_alloc.flow.output_buffer import (
    BY_BIN,
    BY_SUBJECT,
    MANIFEST_KEY,
    Address,
    OutputRecord,
    decode_envelope,
)
from stream_alloc.kafka.broker import Broker

TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)
_BATCH_BYTES = 512 * 1024


async def publish(
    producer: AIOKafkaProducer, broker: Broker, records: Mapping[Address, Sequence[OutputRecord]]
) -> None:
    """Publish records, and return once all are acknowledged.

    Each partition has one batch in flight at a time. A retry can repeat a batch but never skip one,
    so the producer need not be idempotent.
    """
    queues = [_PartitionQueue(broker, address, each) for address, each in records.items()]
    while queues := [queue for queue in queues if queue.records]:
        deliveries = [await queue.send(producer) for queue in queues]
        await asyncio.wait(deliveries)
        failures = [delivery.exception() for delivery in deliveries]
        for queue, failure in zip(queues, failures, strict=True):
            queue.settle(failure)


def too_large(topic: str, size: int) -> UserError:
    return UserError(f"{topic} refuses a record of {size:,} bytes: raise its max.message.bytes")


class _PartitionQueue:
    """One partition's unsent records.

    A topic's limit is learnt from its refusals. That needs no right to read its settings, and
    follows a change.
    """

    def __init__(self, broker: Broker, address: Address, records: Sequence[OutputRecord]) -> None:
        self.records = records
        self._topic, self._partition = broker.topic(address.topic), address.partition
        self._is_log = address.topic in (BY_SUBJECT, BY_BIN)
        self._limits = broker.batch_bytes

    async def send(self, producer: AIOKafkaProducer) -> "asyncio.Future[Any]":
        self._batch = batch = BatchBuilder(self._limits.get(self._topic, _BATCH_BYTES), 0)
        append = batch.append
        for each in self.records:
            headers = [*each.headers]
            if append(timestamp=None, key=each.key, value=each.value, headers=headers) is None:
                break
        return await producer.send_batch(batch, self._topic, partition=self._partition)  # type: ignore[no-any-return]

    def settle(self, failure: BaseException | None) -> None:
        if failure is None:
            self.records = self.records[self._batch.record_count() :]
        elif not isinstance(failure, TOO_LARGE):
            raise failure
        elif self._batch.record_count() > 1:
            self._limits[self._topic] = self._batch.size() // 2
        else:
            self.records = [*self._halves(self.records[0]), *self.records[1:]]

    def _halves(self, record: OutputRecord) -> list[OutputRecord]:
        if self._is_log and record.key != MANIFEST_KEY:
            whole = decode_envelope(record.value)
            if half := len(whole.items) // 2:
                parts = (whole.items[:half], whole.items[half:])
                envelopes = (Envelope(whole.sender, whole.since, items) for items in parts)
                return [OutputRecord(None, msgspec.msgpack.encode(each)) for each in envelopes]
        raise too_large(self._topic, len(record.value))
