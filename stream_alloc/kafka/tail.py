"""Following topics outside any consumer group, so that reading leaves no trace."""

import asyncio
from collections.abc import Callable, Mapping

from aiokafka import ConsumerRecord, TopicPartition

from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.connection import Connection
from stream_alloc.kafka.consumer import Consumer
from stream_alloc.kafka.jobs import until_one_ends
from stream_alloc.kafka.probe import READABLE_END, Offsets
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
        self._callers: list[asyncio.Future[None]] = []  # callers of `catch_up`, oldest first
        self._is_asked, self._has_moved = asyncio.Event(), asyncio.Event()

    async def catch_up(self) -> None:
        """Wait until `handle` has had every record that could be read before this call."""
        caught_up = asyncio.get_running_loop().create_future()
        if self._callers and self._callers[0].done():  # callers give up in a long outage
            self._callers = [each for each in self._callers if not each.done()]
        self._callers.append(caught_up)
        self._is_asked.set()
        await caught_up

    async def _serve(self, partitions: Mapping[str, int]) -> None:
        broker = self._broker
        # Control events count only on partition 0, whatever others the topic has been given.
        counts = {suffix: 1 if suffix == "control" else n for suffix, n in partitions.items()}
        held = await extents(broker, addresses(counts, *counts))
        # A position that retention has deleted moves on to the oldest record left.
        async with broker.consumer(auto_offset_reset="earliest", retry_backoff_ms=20) as consumer:
            ends = {broker.partition(key): each.stop for key, each in held.items()}
            consumer.assign(list(ends))
            for address, offsets in held.items():
                partition, history = broker.partition(address), self._history[address.topic]
                start = 0 if history is None else offsets.stop - history
                self._positions[partition] = max(
                    offsets.start, self._positions.get(partition, start)
                )
                consumer.seek(partition, self._positions[partition])
            self._announce_open()
            await until_one_ends(self._follow(consumer, ends), self._answer_callers())

    async def _follow(self, consumer: Consumer, first_ends: Offsets) -> None:
        while True:
            fetched = await consumer.getmany(timeout_ms=200, max_records=_ROUND_RECORDS)
            for partition, records in fetched.items():
                suffix = self._broker.address_of(partition).topic
                for record in records:
                    self._handle(suffix, record)
                self._positions[partition] = records[-1].offset + 1
                await asyncio.sleep(0)  # a long history must not starve the other tasks
            if self._callers or not self.has_read_history:
                # A transaction's marker moves a position on with no record.
                for partition in first_ends:
                    self._positions[partition] = await consumer.position(partition)
                self.has_read_history = self.has_read_history or self._has_reached(first_ends)
            self._has_moved.set()

    async def _answer_callers(self) -> None:
        """Ask for the topics' ends once for all who are waiting in `catch_up`."""
        await self._is_asked.wait()
        async with self._broker.probe() as probe:
            while await self._is_asked.wait():
                asking = self._callers.copy()
                ends = await probe.offsets(self._positions, READABLE_END)
                while not self._has_reached(ends):
                    self._has_moved.clear()
                    await self._has_moved.wait()
                for caller in asking:
                    if not caller.done():
                        caller.set_result(None)
                self._callers = [each for each in self._callers if not each.done()]
                if not self._callers:
                    self._is_asked.clear()

    def _has_reached(self, ends: Offsets) -> bool:
        return all(self._positions[partition] >= end for partition, end in ends.items())
