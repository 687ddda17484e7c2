"""Publishing so that a failure leaves no gap."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from aiokafka import AIOKafkaProducer

from stream_alloc.flow.output_buffer import Address, OutputRecord
from stream_alloc.kafka.broker import Broker


async def publish(
    producer: AIOKafkaProducer, broker: Broker, records: Mapping[Address, Sequence[OutputRecord]]
) -> None:
    """Return once all is acknowledged. Each partition has one batch in flight at a time.

    A retry can repeat a batch but never skip one, so the producer need not be idempotent.
    """
    queues = {address: _batches(producer, each) for address, each in records.items()}
    while deliveries := [
        await producer.send_batch(batch, broker.topic(topic), partition=partition)
        for (topic, partition), queue in queues.items()
        if (batch := next(queue, None))
    ]:
        await asyncio.gather(*deliveries)


def _batches(producer: AIOKafkaProducer, records: Sequence[OutputRecord]) -> Iterator[Any]:
    batch = producer.create_batch()
    for record in records:
        key, value, headers = record.key, record.value, [*getattr(record, "headers", ())]
        if batch.append(timestamp=None, key=key, value=value, headers=headers) is None:
            yield batch
            batch = producer.create_batch()
            batch.append(timestamp=None, key=key, value=value, headers=headers)
    if records:
        yield batch
