"""Has the rules checked and the results published, beside a worker or under `serve`."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import msgspec

from stream_alloc.analysis.published import KeyedRecord
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.policy.rules import has_rules
from stream_alloc.reporter.messages import Query
from stream_alloc.reporter.process import ProcessEnded, ReadingProcess

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2
_START_SECONDS = 1.0  # a process that is about to end, or to lose its partitions, starts no child
_POLL_SECONDS = 5.0  # a correction or an exclusion changes the results with no control event
_REST = 2  # after publishing it rests this many times as long as that took, up to the limit below
_LONGEST_REST_SECONDS = 30.0
_LONGEST_RETRY_SECONDS = 30.0
_HANDOVER_SECONDS = 60.0  # a rebalance often gives the partition back, so the replay is kept


class RuleOutlet(NamedTuple):
    """What the rules need of their host: the definition in force, and a way to send an event."""

    experiment: Callable[[], Experiment | None]
    send: Callable[[bytes], Awaitable[object]]


class ReporterService:
    """Asks a reading process what is new, and hands that to `publish` and to `rules`.

    `controls` gives the number of control events so far, or None while another worker reports.
    No failure here stops the stages, and a failure to publish does not stop the rules.
    """

    def __init__(
        self,
        process: ReadingProcess,
        controls: Callable[[], int | None],
        publish: Callable[[list[KeyedRecord]], Awaitable[None]],
        prepare: Callable[[], Awaitable[None]] | None = None,
        *,
        changed: asyncio.Event | None = None,
        is_empty: Callable[[], bool] | None = None,
        rules: RuleOutlet | None = None,
    ) -> None:
        """Set it up. `prepare` comes first, and raises `UserError` if nothing can be published.

        A host that sets `changed` after every write is not polled while it is idle. It must also
        say whether its log `is_empty`, since no later poll would make up for a skipped one.
        """
        self._process, self._controls, self._changed = process, controls, changed
        self._publish, self._prepare, self._rules = publish, prepare, rules
        self._is_empty = is_empty or (lambda: not controls())
        self._unpublished: list[KeyedRecord] = []
        self._is_prepared = False
        self._duties = [
            _Duty("check the guardrails and stopping rules", self._act, rest=0),
            _Duty("publish the results", self._report, rest=_REST),
        ]

    def age(self) -> float | None:
        """Seconds for which the rules or the results have been overdue, if it reports."""
        return None if self._controls() is None else max(each.age() for each in self._duties)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                for each in self._duties:
                    tasks.create_task(each.run())
                while True:
                    await self._wait_for_turn()
                    await asyncio.sleep(_START_SECONDS)
                    await self._watch()
        finally:
            await self._process.close()

    async def _wait_for_turn(self) -> None:
        idle_since = time.monotonic()
        while self._controls() is None:
            if time.monotonic() - idle_since > _HANDOVER_SECONDS:
                await self._process.close()
            await asyncio.sleep(_LOOK_SECONDS)

    async def _watch(self) -> None:
        """Call for the duties whenever the log may have news, until another worker reports."""
        while (controls := self._controls()) is not None:
            began = time.monotonic()
            if self._changed:
                self._changed.clear()
            for each in self._duties:
                each.call_for()
            if self._changed:
                await self._changed.wait()
            while self._controls() == controls and time.monotonic() - began < _POLL_SECONDS:
                await asyncio.sleep(_LOOK_SECONDS)

    async def _act(self) -> None:
        experiment = self._rules.experiment() if self._rules else None
        if self._rules and experiment and has_rules(experiment) and self._controls():
            reply = await self._process.ask(Query("rules"))
            for event in msgspec.json.decode(reply.body):
                logger.warning("the reporter is sending `%s`: %s", event["type"], event["reason"])
                await self._rules.send(msgspec.json.encode(event))

    async def _report(self) -> None:
        if self._controls() is None:
            return
        if not self._is_prepared:
            if self._prepare:
                await self._prepare()
            self._is_prepared = True
            if self._is_empty():  # it has only just begun, so there is no hurry for a child
                return
        reply = await self._process.ask(Query("publication"))
        self._unpublished = reply.records or self._unpublished
        # If another worker has taken over meanwhile, its results may be newer than these.
        if self._unpublished and self._controls() is not None:
            self._is_prepared = False  # if this fails, the topic may have been deleted
            await self._publish(self._unpublished)
            self._unpublished, self._is_prepared = [], True


class _Duty:
    """A piece of work that is done whenever it is called for, and is tried until it succeeds."""

    def __init__(self, aim: str, work: Callable[[], Awaitable[None]], *, rest: float) -> None:
        self._aim, self._work, self._rest = aim, work, rest
        self._is_called_for = asyncio.Event()
        self._due_since: float | None = None
        self._trouble: str | None = None

    def call_for(self) -> None:
        self._due_since = self._due_since or time.monotonic()
        self._is_called_for.set()

    def age(self) -> float:
        return time.monotonic() - self._due_since if self._due_since else 0.0

    async def run(self) -> None:
        pause = _START_SECONDS
        while True:
            await self._is_called_for.wait()
            self._is_called_for.clear()
            began = time.monotonic()
            try:
                await self._work()
            except Exception as error:
                self._say_once(error)
                self._is_called_for.set()
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_RETRY_SECONDS)
                continue
            self._due_since = began if self._is_called_for.is_set() else None
            if self._trouble:
                logger.info("the reporter can %s again", self._aim)
            self._trouble, pause = None, _START_SECONDS
            await asyncio.sleep(min(self._rest * (time.monotonic() - began), _LONGEST_REST_SECONDS))

    def _say_once(self, error: Exception) -> None:
        trouble = str(error) or type(error).__name__
        if trouble != self._trouble:
            self._trouble, is_expected = trouble, isinstance(error, UserError | ProcessEnded)
            message = "the reporter cannot %s, and will keep trying: %s"
            logger.warning(message, self._aim, trouble, exc_info=not is_expected)
