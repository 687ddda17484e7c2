"""Following topics outside any consumer group, so that reading leaves no trace."""

import asyncio
from collections.abc import Callable, Mapping

from aiokafka import ConsumerRecord, TopicPartition

from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.connection import Connection
from stream_alloc.kafka.scan import addresses, extents

_ROUND_RECORDS = 1000


class Tail(Connection):
    """Gives `handle` each record, with its topic's suffix, and skips none in an outage.

    `history` says for each topic how many earlier records to begin with. None means all.
    """

    def __init__(
        self,
        broker: Broker,
        history: Mapping[str, int | None],
        handle: Callable[[str, ConsumerRecord], None],
    ) -> None:
        super().__init__(broker, history)
        self.has_read_history = False
        self._history = history
        self._handle = handle
        self._positions: dict[TopicPartition, int] = {}

    async def _serve(self, partitions: Mapping[str, int]) -> None:
        broker = self._broker
        # Control events count only on partition 0, whatever others the topic has been given.
        counts = {suffix: 1 if suffix == "control" else n for suffix, n in partitions.items()}
        held = await extents(broker, addresses(counts, *counts))
        wanted = list(map(broker.partition, held))
        # A position that retention has deleted moves on to the oldest record left.
        async with broker.consumer(auto_offset_reset="earliest", retry_backoff_ms=20) as consumer:
            consumer.assign(wanted)
            ends = {broker.partition(key): each.stop for key, each in held.items()}
            for partition, end in ends.items():
                history = self._history[broker.address_of(partition).topic]
                start = 0 if history is None else max(0, end - history)
                consumer.seek(partition, self._positions.setdefault(partition, start))
            self._announce_open()
            while True:
                fetched = await consumer.getmany(timeout_ms=200, max_records=_ROUND_RECORDS)
                for partition, records in fetched.items():
                    suffix = broker.address_of(partition).topic
                    for record in records:
                        self._handle(suffix, record)
                    self._positions[partition] = records[-1].offset + 1
                if not self.has_read_history:
                    reached = [await consumer.position(each) >= end for each, end in ends.items()]
                    self.has_read_history = all(reached)
                await asyncio.sleep(0)  # a long history must not starve the other tasks
