"""Follows the control topic for the intake."""

import asyncio

from aiokafka import AIOKafkaConsumer, TopicPartition

from stream_alloc.engine.intake import Intake
from stream_alloc.flow.intake_task import ControlRecord, read_control


class ControlFollower:
    def __init__(self, consumer: AIOKafkaConsumer, control: TopicPartition, intake: Intake) -> None:
        self._consumer, self._control = consumer, control
        self.intake = intake  # for the next record
        self._position = 0
        self._moved = asyncio.Event()
        self._unread: list[ControlRecord] = []
        self.arrived = asyncio.Event()
        consumer.assign([control])
        consumer.seek(control, 0)
        consumer.pause(control)

    async def follow(self) -> None:
        while True:
            fetched = await self._consumer.getmany(timeout_ms=200)
            if records := fetched.get(self._control):
                for record in records:
                    self._unread.append(control := read_control(self.intake, record))
                    self.intake = control.intake
                self.arrived.set()
            self._position = await self._consumer.position(self._control)
            self._moved.set()

    def seek(self, offset: int, intake: Intake) -> None:
        self.intake = intake
        self._unread.clear()
        self._position = offset
        self._consumer.seek(self._control, offset)
        self._consumer.resume(self._control)

    async def take(self, end: int) -> list[ControlRecord]:
        """Wait for every record before the offset `end`, and return those not yet taken."""
        while self._position < end:
            self._moved.clear()
            await self._moved.wait()
        self.arrived.clear()
        taken, self._unread = self._unread, []
        return taken
