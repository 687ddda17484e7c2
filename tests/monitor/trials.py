"""The engine's real output, as the monitor would read it."""

import json
import random
from collections import Counter
from types import SimpleNamespace

from stream_alloc import Engine
from stream_alloc.monitor.alerts import warnings
from stream_alloc.monitor.state import MonitorState
from tests.support.events import arrival, boundary, outcome

START = 1_700_000_000.0
TOPICS = {
    "status": "status",
    "elimination": "decisions",
    "control": "decisions",
    "rejection": "rejected",
    "warning": "rejected",
    "heartbeat": "health",
}


def run_trial(design, seed, batches, size, *, means=None, lost=lambda assignment: 0.0, delay=1):
    """Every output but the assignments. Subjects are spread over the levels of `group`."""
    rng, engine = random.Random(seed), Engine(design, secret=f"secret {seed}")
    levels = design.covariates[0].levels if design.covariates else [None]
    due, outputs = {}, []
    for batch in range(batches):
        for number in range(batch * size, (batch + 1) * size):
            [given] = engine.handle(arrival(number, group=rng.choice(levels)))
            if rng.random() >= lost(given):
                value = rng.random() < (means(given) if means else 0.5)
                due.setdefault(batch + delay, []).append(outcome(number, value))
        for event in [*due.pop(batch, []), boundary(batch)]:
            outputs += engine.handle(event)
    return outputs


def heartbeat(time, worker="w", lag=0, **changes):
    stage = {"ready": True, "partitions": 4, "lag": lag, "events": 0, "rate": 0.0}
    return {
        "type": "heartbeat",
        "id": f"heartbeat:{worker}:{time}",
        "worker": worker,
        "time": time,
        "interval": 2.0,
        "stages": dict.fromkeys(("intake", "registry", "allocator"), stage),
        "arrivals": 0,
        "outcomes": 0,
        "rejections": {},
        "batch": 1,
        "last_boundary": None,
        "last_outcome": None,
    } | changes


class Watcher:
    """Feeds events to a board, in the order of their topics' offsets."""

    def __init__(self, design, events=(), **silences):
        self.seen = MonitorState(design, **silences)
        self.offsets = Counter()
        self.read(*events)

    def read(self, *events, time=START):
        for event in events:
            if topic := TOPICS.get(event["type"]):
                body, offset = json.dumps(event).encode(), self.offsets[topic]
                self.seen.read(
                    topic, SimpleNamespace(value=body, offset=offset, timestamp=time * 1000)
                )
                self.offsets[topic] += 1

    def warnings(self, now=START, blind=False):
        found = warnings(self.seen, now, blind=blind)
        return {kind: message for kind, message in found.items() if kind != "no_workers"}
