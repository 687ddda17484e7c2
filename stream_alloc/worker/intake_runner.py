"""Runs the intake, and places each control event among the arrivals and outcomes."""

import asyncio
import time
from contextlib import AsyncExitStack
from typing import Any

from stream_alloc.engine.editions import intake_of
from stream_alloc.flow.intake_task import IntakeTask
from stream_alloc.flow.output_buffer import CONTROL, Address
from stream_alloc.kafka.consumer import Fetch
from stream_alloc.worker.control_follower import ControlFollower
from stream_alloc.worker.resume import resume_tasks
from stream_alloc.worker.runner import Context, Runner, until_one_ends

# Allowed between the clocks of two brokers. One broker has one clock, and needs no allowance.
_CLOCK_SKEW_MS = 250
_SMALL_ROUND = 100
_SPACING_SECONDS = 0.007


class IntakeRunner(Runner[IntakeTask]):
    def __init__(self, context: Context) -> None:
        super().__init__(context, "intake", ("arrivals", "outcomes"))
        self._intake = intake_of(context.config.experiment)
        self._control = self._broker.partition(CONTROL)
        self._clock_skew = 0
        self._unchecked = (
            False  # whether records were fetched since we last asked for control events
        )
        self._probe: Any = None
        self._follower: ControlFollower

    async def _connect(self, stack: AsyncExitStack) -> None:
        async with self._broker.admin() as admin:
            brokers = (await admin.describe_cluster())["brokers"]
        self._clock_skew = _CLOCK_SKEW_MS if len(brokers) > 1 else 0
        # It sees past an open transaction, behind which acknowledged events may be waiting.
        probe = self._broker.consumer(isolation_level="read_uncommitted", retry_backoff_ms=20)
        self._probe = await stack.enter_async_context(probe)
        follower = await stack.enter_async_context(self._broker.consumer())
        self._follower = ControlFollower(follower, self._control, self._intake)

    async def _serve(self) -> None:
        await until_one_ends(
            super()._serve(), self._follower.follow(), self._pass_controls_when_idle()
        )

    async def _handle(self, fetched: Fetch) -> None:
        """A live stream goes in spaced rounds, with no fetching ahead.

        Rounds of a few events back to back fill the event loop with requests, and every stage
        then queues behind the others. An event that finds the intake idle does not wait.
        """
        if not 0 < sum(map(len, fetched.values())) < _SMALL_ROUND:
            await super()._handle(fetched)
            return
        partitions, next_round = self._consumer.assignment(), time.monotonic() + _SPACING_SECONDS
        self._consumer.pause(*partitions)
        await super()._handle(fetched)
        await asyncio.sleep(next_round - time.monotonic())
        if self._is_open:  # or else there was a rebalance, which sees to it
            self._consumer.resume(*partitions)

    async def _pass_controls_when_idle(self) -> None:
        while True:
            await self._follower.arrived.wait()
            async with self._lock:
                await self._work()

    async def _open(self, wanted: list[Address]) -> dict[Address, IntakeTask]:
        tasks = await resume_tasks(self._broker, self._context.config, self._intake, wanted)
        last = min(tasks.values(), key=lambda task: task.passed.offset)
        self._follower.seek(last.passed.offset + 1, last.intake)
        return tasks

    async def _feed(self, fetched: Fetch) -> None:
        for address, task in self.tasks.items():
            partition = self._broker.partition(address)
            task.feed(fetched.get(partition, ()), await self._consumer.position(partition))
        self._unchecked = self._unchecked or bool(fetched)

    async def _before_round(self) -> None:
        """No record moves on before we know every control event that was sent before it."""
        while self._unchecked or self._follower.arrived.is_set():
            must_ask, self._unchecked = self._unchecked and self.tasks, False
            end = (await self._probe.end_offsets([self._control]))[self._control] if must_ask else 0
            controls = await self._follower.take(end)
            if controls and self.tasks:
                ends = await self._probe.end_offsets(list(map(self._broker.partition, self.tasks)))
                for address, task in self.tasks.items():
                    for control in controls:
                        task.expect(
                            control, ends[self._broker.partition(address)], self._clock_skew
                        )
