"""Lets the events of many requests share one write to the disk."""

import asyncio
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from stream_alloc.http.backend import Problem
from stream_alloc.log.effects import Effect
from stream_alloc.log.journal import Journal

_MOST_EVENTS = 2000  # in one write, so that no answer waits long
# A request takes this many turns of the event loop from its socket to here.
_QUIET_TURNS = 3
_MOST_TURNS = 30


class _Submission(NamedTuple):
    """One request's events, and where it waits to hear of them."""

    bodies: Sequence[object]
    topics: list[str]
    effects: asyncio.Future[list[Effect]]


class GroupCommit:
    """Queues requests' events, and records them together.

    It writes on the event loop, so nothing reads the journal while that is ahead of the disk.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._queue: deque[_Submission] = deque()
        self._has_work = asyncio.Event()
        self._listeners: list[asyncio.Event] = []
        self._failure: Exception | None = None
        self.has_stopped = False

    def changes(self) -> asyncio.Event:
        """Make an event that is set now, and after each write."""
        self._listeners.append(changed := asyncio.Event())
        changed.set()
        return changed

    def announce(self) -> None:
        for changed in self._listeners:
            changed.set()

    def fail(self, error: Exception) -> None:
        """Have `run` raise an error that another use of the journal has met."""
        self._failure = error
        self._has_work.set()

    def submit(self, bodies: Sequence[object], topics: list[str]) -> asyncio.Future[list[Effect]]:
        if self.has_stopped:
            raise _stopped()
        effects: asyncio.Future[list[Effect]] = asyncio.get_running_loop().create_future()
        self._queue.append(_Submission(bodies, topics, effects))
        self._has_work.set()
        return effects

    async def run(self) -> None:
        """Write group after group. After a failed write it answers nothing more, and raises."""
        group: list[_Submission] = []
        try:
            while True:
                await self._has_work.wait()
                await self._let_others_join()
                if self._failure:
                    raise self._failure
                self._commit(group := self._take())
        finally:
            self.has_stopped = True
            for each in (*group, *self._queue):
                if not each.effects.done():
                    each.effects.set_exception(_stopped())

    async def _let_others_join(self) -> None:
        """Wait for the requests that have reached the process already, and never for a client."""
        quiet = 0
        for _ in range(_MOST_TURNS):
            before = len(self._queue)
            await asyncio.sleep(0)
            quiet = quiet + 1 if len(self._queue) == before else 0
            if quiet == _QUIET_TURNS:
                return

    def _take(self) -> list[_Submission]:
        group, events = [], 0
        while self._queue and events < _MOST_EVENTS:
            group.append(self._queue.popleft())
            events += len(group[-1].bodies)
        if not self._queue:
            self._has_work.clear()
        return group

    def _commit(self, group: list[_Submission]) -> None:
        bodies = [body for each in group for body in each.bodies]
        effects = self._journal.record(bodies, [topic for each in group for topic in each.topics])
        self.announce()
        start = 0
        for each in group:
            end = start + len(each.bodies)
            if not each.effects.done():
                each.effects.set_result(effects[start:end])
            start = end


def _stopped() -> Problem:
    return Problem(503, "the experiment is stopping, and this may not be recorded: send it again")
