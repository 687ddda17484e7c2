"""Runs the intake, and places each control event among the arrivals and outcomes."""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack

from aiokafka.errors import StaleMetadata

from stream_alloc.engine.items import AdoptItem
from stream_alloc.flow.intake_task import CLOCK_SKEW_MS, INPUTS, ControlRecord, IntakeTask, adoption
from stream_alloc.flow.output_buffer import CONTROL, Address, OutputBuffer
from stream_alloc.flow.stray_controls import StrayControlTask
from stream_alloc.kafka.consumer import Fetch
from stream_alloc.kafka.probe import ACKNOWLEDGED_END, READABLE_END, STAMPED_END, OffsetProbe
from stream_alloc.log.kafka_log import check_growth
from stream_alloc.worker.control_follower import ControlFollower
from stream_alloc.worker.resume import Resumption
from stream_alloc.worker.runner import Runner, RunnerContext, until_one_ends
from stream_alloc.worker.waits import Wait

logger = logging.getLogger(__name__)

_SMALL_ROUND = 100
_LONGEST_SPACING_SECONDS = 0.007
_ASK_AGAIN_SECONDS = 1
# Kafka acknowledges a commit a moment before its records can be read. A control event waits so
# long for an open transaction, so that a boundary comes after what was committed before it.
_TRANSACTION_SECONDS = 1


class IntakeRunner(Runner[IntakeTask | StrayControlTask]):
    """Runs the intake on the input partitions that the group gives this worker."""

    def __init__(self, context: RunnerContext) -> None:
        super().__init__(context, "intake", INPUTS)
        self._intake = context.manifest.first_intake()
        self._resumption = Resumption(self._broker, context.config, self._intake)
        self._control = self._broker.partition(CONTROL)
        self._clock_skew = 0
        self._adopted: AdoptItem | None = None
        # Whether records were fetched since we last asked for control events.
        self._unchecked = False
        self._probe: OffsetProbe
        self._follower: ControlFollower

    async def publish(self, buffer: OutputBuffer) -> None:
        await super().publish(buffer)
        if strays := buffer.handled.get(CONTROL.topic):
            message = "%d control events did nothing, being on a partition of %s other than 0"
            logger.error(message, strays, self._control.topic)

    def waits(self) -> Iterator[Wait]:
        """Name the open transactions that keep records unread."""

        def wait(address: Address, offset: int, effect: str, *, holds_arrivals: bool) -> Wait:
            cause = f"an open transaction on {self._broker.describe(address)}: {effect}"
            return Wait(self.name, address, offset, holds_arrivals, cause)

        if self.tasks and self._follower.is_at_open_transaction:
            effect = "all arrivals wait, since a withdrawal may be behind it"
            yield wait(CONTROL, self._follower.position, effect, holds_arrivals=True)
        for address, task in self._at_open_transactions().items():
            if (control := task.next_control) and control.changes_intake:
                effect = f"the control event at offset {control.offset} and all arrivals wait"
                yield wait(address, task.offset, effect, holds_arrivals=True)
            else:
                effect = "only the events behind it wait"
                yield wait(address, task.offset, effect, holds_arrivals=False)

    async def _connect(self, stack: AsyncExitStack) -> None:
        self._probe = await stack.enter_async_context(self._broker.probe())
        counts = await self._probe.partition_counts([self._control.topic])
        self.topics = (*INPUTS, CONTROL.topic) if counts[self._control.topic] > 1 else INPUTS
        await self._resumption.prepare()
        follower = await stack.enter_async_context(self._broker.consumer())
        self._follower = ControlFollower(follower, self._control, self._intake)

    async def _serve(self) -> None:
        await until_one_ends(
            super()._serve(), self._follower.follow(), self._pass_controls_when_idle()
        )

    async def _handle(self, fetched: Fetch) -> None:
        """Work through fetched records, spacing the rounds of a live stream.

        Rounds of a few events back to back fill the event loop with requests, and every stage then
        queues behind the others. So the intake rests for as long as such a round took. An event
        that finds the intake idle does not wait.
        """
        if not 0 < sum(map(len, fetched.values())) < _SMALL_ROUND:
            await super()._handle(fetched)
            return
        partitions = list(map(self._broker.partition, self.tasks))
        tasks, began = self.tasks, time.monotonic()
        self._consumer.pause(*partitions)
        await super()._handle(fetched)
        taken = time.monotonic() - began
        await asyncio.sleep(min(taken, _LONGEST_SPACING_SECONDS - taken))
        if self.tasks is tasks:  # or else there was a rebalance, which sees to it
            self._consumer.resume(*partitions)

    async def _pass_controls_when_idle(self) -> None:
        while True:
            await self._follower.arrived.wait()
            async with self._lock:
                await self._work()

    def _runs(self, address: Address) -> bool:
        return address != CONTROL

    async def _open(self, wanted: list[Address]) -> dict[Address, IntakeTask | StrayControlTask]:
        await self._look_at_cluster()
        tasks = await self._resumption.tasks(wanted)
        if inputs := [task for task in tasks.values() if isinstance(task, IntakeTask)]:
            last = min(inputs, key=lambda task: task.passed.offset)
            self._follower.seek(last.passed.offset + 1, last.intake)
        for task in inputs:
            task.adopted, task.dates_arrivals = self._adopted, self._context.has_feeds
        return tasks

    async def _feed(self, fetched: Fetch) -> None:
        for address, task in self.tasks.items():
            partition = self._broker.partition(address)
            task.feed(fetched.get(partition, ()), await self._consumer.position(partition))
        self._unchecked = self._unchecked or bool(fetched)

    async def _before_round(self) -> None:
        """Read every control event that was sent before the records that are about to move on."""
        if self._follower.has_other_partitions and CONTROL.topic not in self.topics:
            raise StaleMetadata(f"{self._control.topic} has been given more partitions")
        await self._pass_open_transactions()
        while self._unchecked or self._follower.arrived.is_set():
            inputs = {key: task for key, task in self.tasks.items() if isinstance(task, IntakeTask)}
            must_ask = self._unchecked and bool(inputs)
            self._unchecked = False
            if must_ask:
                await self._read_controls_to_the_end()
            if (controls := self._follower.take()) and inputs:
                await self._expect(controls, inputs)

    def _at_open_transactions(self) -> dict[Address, IntakeTask]:
        return {
            address: task
            for address, task in self.tasks.items()
            if isinstance(task, IntakeTask)
            and self._consumer.is_at_open_transaction(self._broker.partition(address), task.offset)
        }

    async def _pass_open_transactions(self) -> None:
        """Let control events go ahead of the transactions that they have waited for."""
        tasks = self.tasks.values()
        if not any(isinstance(task, IntakeTask) and task.next_control for task in tasks):
            return
        expected_by = time.monotonic() - _TRANSACTION_SECONDS
        held = {
            self._broker.partition(address): task
            for address, task in self._at_open_transactions().items()
            if task.next_control
        }
        if held:  # the last fetch may be old, or from a deposed leader
            for partition, end in (await self._probe.offsets(held, READABLE_END)).items():
                held[partition].pass_open_transaction(end, expected_by)

    async def _read_controls_to_the_end(self) -> None:
        """Wait until the follower has read to the control topic's end.

        The end is asked for again, since an election can drop what was not acknowledged.
        """
        while True:
            before = self._follower.position
            ends = await self._probe.offsets([self._control], STAMPED_END)
            if await self._follower.reach(ends[self._control], _ASK_AGAIN_SECONDS):
                return
            # A restart would not end another producer's transaction, so that is no stall.
            if self._follower.position > before or self._follower.is_at_open_transaction:
                self._note_progress()

    async def _expect(
        self, controls: list[ControlRecord], tasks: dict[Address, IntakeTask]
    ) -> None:
        """Tell each task where to cut for these control events.

        A partition that held a record before these events is adopted ahead of their markers.
        """
        await self._look_at_cluster()
        # It sees past an open transaction, behind which acknowledged events may be waiting.
        ends = await self._probe.offsets(list(map(self._broker.partition, tasks)), ACKNOWLEDGED_END)
        for address, task in tasks.items():
            task.adopted = self._adopted
            end = ends[self._broker.partition(address)]
            for control in controls:
                task.expect(control, end, self._clock_skew, time.monotonic())

    async def _look_at_cluster(self) -> None:
        broker, context = self._broker, self._context
        found = await self._probe.partition_counts(list(map(broker.topic, INPUTS)))
        counts = {topic: found[broker.topic(topic)] for topic in INPUTS}
        check_growth(broker, context.manifest, counts, may_adopt=context.may_adopt)
        self._adopted = adoption(context.config.partitions, counts)
        # One broker has one clock, and needs no allowance.
        self._clock_skew = CLOCK_SKEW_MS if self._probe.brokers_seen > 1 else 0
