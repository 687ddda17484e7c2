"""Follows the control topic for the intake."""

import asyncio
from contextlib import suppress

from aiokafka import TopicPartition

from stream_alloc.engine.intake import Intake
from stream_alloc.flow.intake_task import ControlRecord, read_control
from stream_alloc.kafka.consumer import Consumer


class ControlFollower:
    """Reads control events as they come, and holds them until the intake takes them."""

    def __init__(self, consumer: Consumer, control: TopicPartition, intake: Intake) -> None:
        self._consumer, self._control = consumer, control
        self.intake = intake  # for the next record
        self.position = 0
        self._moved = asyncio.Event()
        self._unread: list[ControlRecord] = []
        self.arrived = asyncio.Event()
        consumer.assign([control])
        consumer.seek(control, 0)
        consumer.pause(control)

    @property
    def has_other_partitions(self) -> bool:
        return len(self._consumer.partitions_for_topic(self._control.topic) or ()) > 1

    @property
    def is_at_open_transaction(self) -> bool:
        return self._consumer.is_at_open_transaction(self._control, self.position)

    async def follow(self) -> None:
        while True:
            fetched = await self._consumer.getmany(timeout_ms=200)
            if records := fetched.get(self._control):
                for record in records:
                    control = read_control(self.intake, record)
                    self._unread.append(control)
                    self.intake = control.intake
                self.arrived.set()
            self.position = await self._consumer.position(self._control)
            self._moved.set()

    def seek(self, offset: int, intake: Intake) -> None:
        self.intake = intake
        self._unread.clear()
        self.position = offset
        self._consumer.seek(self._control, offset)
        self._consumer.resume(self._control)

    async def reach(self, end: int, seconds: float) -> bool:
        """Wait so long for every record before the offset `end`, and say whether they came."""
        if self.position < end:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    while self.position < end:
                        self._moved.clear()
                        await self._moved.wait()
        return self.position >= end

    def take(self) -> list[ControlRecord]:
        """Hand over the records that have been read since the last call."""
        self.arrived.clear()
        taken, self._unread = self._unread, []
        return taken
