"""The batch clock. Every worker sends each tick, and all but the first copy are dropped by id."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.analysis.published import RESULTS_KEY
from stream_alloc.engine.intake import Intake
from stream_alloc.engine.items import ControlItem
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.flow.intake_task import read_control
from stream_alloc.flow.output_buffer import CONTROL, OutputRecord
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import retry_with_backoff
from stream_alloc.kafka.tail import Tail
from stream_alloc.kafka.topics import RESULTS
from stream_alloc.worker.runner import until_one_ends

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 0.5
_LAST_YEAR = 9000  # anyone may send an id, and a later one could leave no date for the next tick


def boundary_id(tick: float) -> str:
    return f"clock {datetime.fromtimestamp(tick, UTC).isoformat(timespec='milliseconds')}"


class BatchClock:
    """Makes a boundary at each whole period since 1970, so "1d" is midnight UTC.

    Its time never falls behind a tick that it knows of. If the machine's clock is set back, it
    counts on from the last tick, so that batches keep their length and their ids stay new.
    `period` gives None while it should not tick. `is_used` says whether an id has been sent.
    """

    def __init__(
        self,
        period: Callable[[], float | None],
        is_used: Callable[[str], bool] = lambda id: False,
    ) -> None:
        self._period, self._is_used = period, is_used
        self._lead = -math.inf  # of the ticks over the monotonic clock

    def note(self, id: str) -> None:
        """Take note of a boundary that has been sent, if it is some clock's."""
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(id.removeprefix("clock "))
            if moment.year <= _LAST_YEAR and boundary_id(moment.timestamp()) == id:
                self._lead = max(self._lead, moment.timestamp() - time.monotonic())

    async def next_boundary(self) -> bytes:
        """Wait for a tick. One that is missed stays missed: catching up would cut deadlines."""
        while True:
            if not (period := self._period()):
                await asyncio.sleep(_LOOK_SECONDS)
                continue
            number = math.floor(self._now() / period) + 1
            while self._is_used(id := boundary_id(number * period)):
                self.note(id)
                number += 1
            if await self._reach(number * period, period):
                self.note(id)
                return msgspec.json.encode({"type": "boundary", "id": id})

    def _now(self) -> float:
        return max(time.time(), time.monotonic() + self._lead)

    async def _reach(self, tick: float, period: float) -> bool:
        """Wait for a tick, and say whether it is due. The clock or period may be set meanwhile."""
        wait = math.inf
        while wait > 0:
            await asyncio.sleep(min(tick - self._now(), _LOOK_SECONDS))
            wait = tick - self._now()
            if wait > period or self._period() != period:
                return False
        return -wait < min(period / 2, 60)


class _Finality(msgspec.Struct):
    """What the clock reads of the published results."""

    final: bool


class WorkerClock:
    """Sends the boundaries to Kafka, from the experiment's start until its results are final.

    `intake` is the log's first. It reads the control topic, since an amendment can set the period.
    """

    def __init__(self, broker: Broker, intake: Intake) -> None:
        self.is_final = False
        self._broker, self._intake = broker, intake
        self._clock = BatchClock(self._period)
        self._controls = Tail(broker, {CONTROL.topic: None}, self._note_control)
        self._has_ended = asyncio.Event()

    async def run(self) -> None:
        experiment = self._intake.definition.experiment
        if experiment.batch_seconds or capabilities_of(experiment).takes_amendments:
            ticks = retry_with_backoff("the batch clock", self._send_ticks)
            await until_one_ends(ticks, self._controls.run(), self._follow_results())

    def _period(self) -> float | None:
        is_ticking = self._controls.has_read_history and not self.is_final
        return self._intake.definition.experiment.batch_seconds if is_ticking else None

    async def _send_ticks(self) -> None:
        while not self._period():
            await asyncio.sleep(_LOOK_SECONDS)
        async with self._broker.producer(request_timeout_ms=5000) as producer:
            while True:
                record = OutputRecord(None, await self._clock.next_boundary())
                await publish(producer, self._broker, {CONTROL: [record]})

    async def _follow_results(self) -> None:
        """Learn from the reporter when nothing is awaited. Without its word the clock goes on."""
        await self._has_ended.wait()
        # The record that we need is the last of each publication.
        await Tail(self._broker, {RESULTS: 1}, self._note_results).run()

    def _note_control(self, suffix: str, record: ConsumerRecord) -> None:
        control = read_control(self._intake, record)
        self._intake = control.intake
        if isinstance(control.event, ControlItem) and control.event.action == "boundary":
            self._clock.note(control.event.id)
        if self._intake.definition.is_ended:
            self._has_ended.set()

    def _note_results(self, suffix: str, record: ConsumerRecord) -> None:
        if record.key == RESULTS_KEY:
            with suppress(msgspec.DecodeError):
                was_final = self.is_final
                self.is_final = msgspec.json.decode(record.value or b"", type=_Finality).final
                if self.is_final and not was_final:
                    logger.info("the results are final, so no more batches are closed")
