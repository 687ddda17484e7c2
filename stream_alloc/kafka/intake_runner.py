"""Runs the intake, and places each control event among the arrivals and outcomes."""

import asyncio
import time
from contextlib import AsyncExitStack
from typing import Any

from stream_alloc.engine.intake import Intake
from stream_alloc.flow.feed import Feed
from stream_alloc.flow.mail import Address
from stream_alloc.kafka.consumer import Fetch
from stream_alloc.kafka.resume import CONTROL, resume_feeds
from stream_alloc.kafka.runner import Context, Runner
from stream_alloc.kafka.signals import Signals

# Allowed between the clocks of two brokers. One broker has one clock, and needs no allowance.
_CLOCK_SKEW_MS = 250
_SMALL_ROUND = 100
_SPACING_SECONDS = 0.007


class IntakeRunner(Runner[Feed]):
    def __init__(self, context: Context) -> None:
        super().__init__(context, "intake", ("arrivals", "outcomes"))
        self._intake = Intake(context.setting.experiment)
        self._control = self._broker.partition(CONTROL)
        self._clock_skew = 0
        self._unchecked = False  # whether records were fetched since we last asked for signals
        self._probe: Any = None
        self._signals: Signals

    async def _connect(self, stack: AsyncExitStack) -> None:
        async with self._broker.admin() as admin:
            brokers = (await admin.describe_cluster())["brokers"]
        self._clock_skew = _CLOCK_SKEW_MS if len(brokers) > 1 else 0
        # It sees past an open transaction, behind which acknowledged events may be waiting.
        probe = self._broker.consumer(isolation_level="read_uncommitted", retry_backoff_ms=20)
        self._probe = await stack.enter_async_context(probe)
        follower = await stack.enter_async_context(self._broker.consumer())
        self._signals = Signals(follower, self._control, self._intake)

    async def _serve(self) -> None:
        jobs = [super()._serve(), self._signals.follow(), self._pass_signals_when_idle()]
        running = list(map(asyncio.create_task, jobs))
        try:
            done, _ = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            for job in done:
                job.result()
        finally:
            for job in running:
                job.cancel()
            await asyncio.gather(*running, return_exceptions=True)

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

    async def _pass_signals_when_idle(self) -> None:
        while True:
            await self._signals.arrived.wait()
            async with self._lock:
                await self._work()

    async def _open(self, wanted: list[Address]) -> dict[Address, tuple[Feed, int]]:
        feeds = await resume_feeds(self._broker, self._context.setting, self._intake, wanted)
        self._signals.seek(min(feed.passed_offset for feed in feeds.values()) + 1)
        return {address: (feed, feed.offset) for address, feed in feeds.items()}

    async def _feed(self, fetched: Fetch) -> None:
        for address, feed in self.tasks.items():
            partition = self._broker.partition(address)
            feed.feed(fetched.get(partition, ()), await self._consumer.position(partition))
        self._unchecked = self._unchecked or bool(fetched)

    async def _before_round(self) -> None:
        """No record moves on before we know every control event that was sent before it."""
        while self._unchecked or self._signals.arrived.is_set():
            must_ask, self._unchecked = self._unchecked and self.tasks, False
            end = (await self._probe.end_offsets([self._control]))[self._control] if must_ask else 0
            signals = await self._signals.take(end)
            if signals and self.tasks:
                ends = await self._probe.end_offsets(list(map(self._broker.partition, self.tasks)))
                for address, feed in self.tasks.items():
                    for signal in signals:
                        feed.expect(signal, ends[self._broker.partition(address)], self._clock_skew)
