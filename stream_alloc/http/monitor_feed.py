"""Brings the monitor its events and results from a state folder, under `serve`."""

import asyncio
import time
from dataclasses import dataclass

import msgspec

from stream_alloc.analysis.published import KeyedRecord
from stream_alloc.events import Heartbeat, StageHealth
from stream_alloc.log.journal import Journal
from stream_alloc.monitor.state import MonitorState

_LOOK_SECONDS, _HEARTBEAT_SECONDS, _TURN_SECONDS = 0.25, 2.0, 0.005
# Nearly every output is an assignment, which the monitor would decode only to pass it over.
_ASSIGNMENT = b'{"type":"assignment"'


@dataclass
class Activity:
    """What the server has taken in since it started, for its heartbeats."""

    arrivals: int = 0
    outcomes: int = 0
    last_boundary: float | None = None
    last_outcome: float | None = None


class MonitorFeed:
    """Gives the monitor a journal's outputs, and heartbeats in place of a worker's.

    It reads from the disk behind the requests, a little at a time, so they never wait for it.
    """

    trouble: str | None = None

    def __init__(self, journal: Journal, activity: Activity, seen: MonitorState) -> None:
        self.has_read_history = False
        self._journal, self._activity, self._seen = journal, activity, seen
        self._entries = 0
        self._last_beat, self._events = 0.0, 0

    async def run(self) -> None:
        while True:
            await self._catch_up()
            self.has_read_history = True
            await asyncio.sleep(_LOOK_SECONDS)

    async def take_publication(self, records: list[KeyedRecord]) -> None:
        """Give the monitor what the reporter would otherwise write to the results topic."""
        for key, body in records:
            self._seen.take_published(key, body)

    async def _catch_up(self) -> None:
        self._beat()
        pause_at = time.monotonic() + _TURN_SECONDS
        for lines in self._journal.outputs_from(self._entries):
            self._entries += 1
            for line in lines.splitlines():
                if not line.startswith(_ASSIGNMENT):
                    self._seen.take_event(line, time.time())  # the journal keeps no times
                    pause_at = await self._give_way(pause_at)
            pause_at = await self._give_way(pause_at)

    async def _give_way(self, pause_at: float) -> float:
        """Let requests run if this turn is over, and return when the next pause is due."""
        if time.monotonic() < pause_at:
            return pause_at
        await asyncio.sleep(_TURN_SECONDS)
        self._beat()
        return time.monotonic() + _TURN_SECONDS

    def _beat(self) -> None:
        now, activity = time.time(), self._activity
        if 0 <= now - self._last_beat < _HEARTBEAT_SECONDS:
            return
        events = activity.arrivals + activity.outcomes
        rate = round((events - self._events) / (now - self._last_beat), 1)
        self._last_beat, self._events = now, events
        stage = StageHealth(ready=True, partitions=1, lag=0, events=events, rate=rate)
        beat: Heartbeat = {
            "type": "heartbeat",
            "id": f"heartbeat:serve:{now:.3f}",
            "worker": "serve",
            "time": now,
            "interval": _HEARTBEAT_SECONDS,
            "stages": dict.fromkeys(("intake", "registry", "allocator"), stage),
            "arrivals": activity.arrivals,
            "outcomes": activity.outcomes,
            "rejections": {},
            "batch": self._journal.batch,
            "last_boundary": activity.last_boundary,
            "last_outcome": activity.last_outcome,
        }
        self._seen.take_event(msgspec.json.encode(beat), now)
