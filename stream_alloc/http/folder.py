"""An experiment in a state folder: the whole system in this process."""

import asyncio
import time
from collections.abc import Collection, Sequence
from contextlib import aclosing
from typing import cast

import msgspec

from stream_alloc.errors import UserError
from stream_alloc.events import WarningEvent
from stream_alloc.experiment import Experiment
from stream_alloc.http.backend import Problem
from stream_alloc.http.group_commit import GroupCommit
from stream_alloc.http.limits import Limits
from stream_alloc.http.reading import Reader
from stream_alloc.http.shapes import ROLE_OF_TOPIC, Event
from stream_alloc.inputs.delivery import ReceivedEvent
from stream_alloc.inputs.enrolment import EnrolmentState
from stream_alloc.log.effects import Effect
from stream_alloc.log.journal import Journal
from stream_alloc.policy import Bins
from stream_alloc.record.address import RecordAddress
from stream_alloc.record.holder import accepting
from stream_alloc.record.receipts import answer_to
from stream_alloc.reporter.messages import Query
from stream_alloc.reporter.process import ChildProcess, ReadingProcess
from stream_alloc.worker.clock import BatchClock
from stream_alloc.worker.runner import until_one_ends

_ARRIVALS = ["arrivals"]
_ABOUT_SUBJECTS = frozenset(["arrivals", "outcomes"])
_MOST_BINS_AT_ONCE = 500  # the status of more is left to another process
_MOST_EVENTS_TO_SHARE = 100_000  # a longer replay would hold up the other experiments' results
_WATCH_SECONDS = 1
_ABOUT_THE_TREATMENT = ("treatment_withdrawn", "treatment_not_allowed")


class FolderBackend:
    """The `Backend` that holds a state folder, with the batch clock and the learner."""

    is_starting = False

    def __init__(
        self, journal: Journal, address: RecordAddress, limits: Limits, shared: ChildProcess
    ) -> None:
        self._journal = journal
        self.is_final = False  # as the reporter last found the results: the clock then stops
        self.has_arrivals = False
        journal.fits_in_line = False
        self._commits = GroupCommit(journal)
        self._controlled = asyncio.Event()
        self._controlled.set()  # a model may have been due when the last process stopped
        self.reporter = ReadingProcess(address, shared, self._is_demanding)
        self._reader = Reader(address, limits.waiting_reads, self.reporter)

    @property
    def experiment(self) -> Experiment:
        return self._journal.experiment

    @property
    def withdrawn(self) -> Collection[str]:
        return self._journal.withdrawn

    @property
    def enrolment(self) -> EnrolmentState:
        return self._journal.enrolment

    @property
    def is_ready(self) -> bool:
        try:
            self._journal.check()
        except UserError:
            return False
        return not self._commits.has_stopped

    def changes(self) -> asyncio.Event:
        """Make an event that is set now, and after each write."""
        return self._commits.changes()

    async def run(self) -> None:
        async with aclosing(self._reader), accepting(self._journal.folder, self._record):
            await until_one_ends(
                self._commits.run(), self._keep_time(), self._learn(), self._watch_folder()
            )

    async def enrol(self, body: bytes) -> Event:
        self.has_arrivals = True
        [effect] = await self._commits.submit(_received([body], "arrivals"), _ARRIVALS)
        # The rest may be about outcomes that were waiting, which are not this caller's to see.
        first, *rest = effect.outputs
        if rest and (warnings := [e for e in rest if e.get("kind") in _ABOUT_THE_TREATMENT]):
            first["warnings"] = warnings
        return first

    async def report(self, bodies: list[bytes]) -> list[Event]:
        effects = await self._record(_received(bodies, "outcomes"), ["outcomes"] * len(bodies))
        return [dict(answer_to(each, "outcomes")) for each in effects]

    async def report_one(self, body: bytes) -> Event:
        [answer] = await self.report([body])
        return answer

    async def control(self, body: bytes) -> Event:
        [effect] = await self._record(_received([body], "control"), ["control"])
        return dict(answer_to(effect, "control"))

    async def warn(self, warning: WarningEvent) -> None:
        self._refuse_if_stopped()
        try:
            self._journal.record_warning(warning)
        except UserError as error:
            self._commits.fail(error)
        self._commits.announce()

    async def look_up(self, subject: str) -> Event | None:
        self._refuse_if_stopped()
        return await self.recall(subject, None)

    async def recall(self, subject: str, allowed: Sequence[str] | None) -> Event | None:
        if self._commits.has_stopped:
            raise _stopping()
        try:
            return cast(Event | None, self._journal.assignment(subject, allowed))
        except UserError as error:  # such as a damaged file, which the holder must report
            self._commits.fail(error)
            raise _stopping() from None

    async def admits(self, subject: str) -> bool:
        intake = self._journal.intake
        return intake.admits(intake.reading.spelling(subject))

    async def enrolled_among(self, subjects: Collection[str]) -> set[str]:
        self._refuse_if_stopped()
        return {each for each in subjects if await self.recall(each, None)}

    async def status(self) -> bytes:
        self._refuse_if_stopped()
        if len(Bins(self.experiment)) > _MOST_BINS_AT_ONCE:
            return await self._reader.ask(Query("status"))
        return msgspec.json.encode(self._journal.status())

    async def results(self, season: int | None, confidence: float) -> bytes:
        return await self._reader.ask(Query("results", season, confidence))

    async def _record(self, bodies: Sequence[object], topics: list[str]) -> list[Effect]:
        effects = await self._commits.submit(bodies, topics)
        if not _ABOUT_SUBJECTS.issuperset(topics):
            self._controlled.set()
        return effects

    async def _keep_time(self) -> None:
        def period() -> float | None:
            return None if self.is_final else self.experiment.batch_seconds

        clock = BatchClock(period, self._journal.has_seen_control)
        while True:
            await self._record([await clock.next_boundary()], ["control"])

    async def _watch_folder(self) -> None:
        """Stop if the folder is deleted, even while no request comes."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            self._journal.check()

    async def _learn(self) -> None:
        """Fit each model that falls due, on another thread so that no request waits for it."""
        learner = self._journal.learner
        learner.see(())
        while True:
            await self._controlled.wait()
            self._controlled.clear()
            if (fit := learner.next_fit()) and (event := await asyncio.to_thread(fit)):
                await self._record([event], ["control"])

    def _refuse_if_stopped(self) -> None:
        if not self.is_ready:
            raise _stopping()

    def _is_demanding(self) -> bool:
        """Say whether its results could hold up others'. A welfare function may do anything."""
        return (
            self._journal.events > _MOST_EVENTS_TO_SHARE
            or len(Bins(self.experiment)) > _MOST_BINS_AT_ONCE
            or self.experiment.welfare.function is not None
        )


def _received(bodies: list[bytes], topic: str) -> list[ReceivedEvent]:
    now, role = time.time_ns() // 1_000_000, ROLE_OF_TOPIC[topic]
    return [ReceivedEvent(body, now, role) for body in bodies]


def _stopping() -> Problem:
    return Problem(503, "the experiment is stopping")
