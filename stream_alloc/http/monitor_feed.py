"""Gives the monitor a journal's outputs, as the records that it would read from Kafka."""

import asyncio
import re
import time
from collections import Counter
from dataclasses import dataclass

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.events import Heartbeat, StageHealth
from stream_alloc.log.journal import Journal
from stream_alloc.monitor.state import MonitorState

_LOOK_SECONDS, _HEARTBEAT_SECONDS, _TURN_SECONDS = 0.25, 2.0, 0.005
_TOPICS = {
    b"status": "status",
    b"elimination": "decisions",
    b"control": "decisions",
    b"rejection": "rejected",
    b"warning": "rejected",
}
_SHOWN = re.compile(rb'\{"type":"(%s)".*' % b"|".join(_TOPICS))


@dataclass
class Activity:
    """Since the process began."""

    arrivals: int = 0
    outcomes: int = 0
    last_boundary: float | None = None
    last_outcome: float | None = None


class MonitorFeed:
    """It reads from the disk behind the requests, a little at a time, so they never wait for it."""

    trouble: str | None = None

    def __init__(self, journal: Journal, activity: Activity, seen: MonitorState) -> None:
        self.has_read_history = False
        self._journal, self._activity, self._seen = journal, activity, seen
        self._entries = 0
        self._offsets: Counter[str] = Counter()
        self._last_beat, self._events = 0.0, 0

    async def run(self) -> None:
        while True:
            await self._catch_up()
            self.has_read_history = True
            await asyncio.sleep(_LOOK_SECONDS)

    async def _catch_up(self) -> None:
        self._beat()
        pause_at = time.monotonic() + _TURN_SECONDS
        for lines in self._journal.outputs_from(self._entries):
            self._entries += 1
            for found in _SHOWN.finditer(lines):
                self._give(_TOPICS[found[1]], found[0])
                pause_at = await self._give_way(pause_at)
            pause_at = await self._give_way(pause_at)

    async def _give_way(self, pause_at: float) -> float:
        if time.monotonic() < pause_at:
            return pause_at
        await asyncio.sleep(_TURN_SECONDS)
        self._beat()
        return time.monotonic() + _TURN_SECONDS

    def _give(self, topic: str, body: bytes) -> None:
        # The journal has no times. These are not rounded, so that they keep the outputs' order.
        now, offset = 1000 * time.time(), self._offsets[topic]
        self._offsets[topic] += 1
        record = ConsumerRecord(topic, 0, offset, now, 1, None, body, None, 0, len(body), ())
        self._seen.read(topic, record)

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
        self._give("health", msgspec.json.encode(beat))
