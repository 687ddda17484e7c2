"""The engine's real output, as the monitor would read it."""

import json
import random
from collections import Counter
from contextlib import closing
from types import SimpleNamespace

from stream_alloc import Engine
from stream_alloc.monitor.alerts import warnings
from stream_alloc.monitor.feeds import EventRecords
from stream_alloc.monitor.state import MonitorState
from stream_alloc.monitor.view import View
from stream_alloc.reporter.reporter import Reporter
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
    """A monitor's state, which is given events as if they came from their topics."""

    def __init__(self, design, events=(), **silences):
        self.seen = MonitorState(design, **silences)
        self.records = EventRecords(self.seen)
        self.offsets = Counter()
        self.read(*events)

    def read(self, *events, time=START):
        for event in events:
            if topic := TOPICS.get(event["type"]):
                body, offset = json.dumps(event).encode(), self.offsets[topic]
                self.records.handle(
                    topic, SimpleNamespace(value=body, offset=offset, timestamp=time * 1000)
                )
                self.offsets[topic] += 1

    def read_published(self, records):
        for key, body in records:
            self.seen.take_published(key, body)
        return self

    def summary(self, now=START):
        return View(self.seen, blind=False).summary(now)

    def warnings(self, now=START, blind=False):
        found = warnings(self.seen, now, blind=blind)
        return {kind: message for kind, message in found.items() if kind != "no_workers"}


def drifting_trial(design, seed, batches, size, value, *, delay=1, arrive=None, between=None, at=0):
    """The engine, and its outputs but the assignments.

    `value(rng, given)` is an outcome or None, and `delay` a number or a function of it.
    `arrive(rng)` adds to an arrival, and `between` holds events by batch, sent `at` a place in it.
    """
    rng, engine = random.Random(seed), Engine(design, secret=f"secret {seed}")
    levels = design.covariates[0].levels if design.covariates else [None]
    due, outputs = {}, []
    for batch in range(1, batches + 1):
        for place in range(size):
            for event in (between or {}).get(batch, []) if place == at else []:
                outputs += engine.handle(event)
            subject = f"{batch}-{place}"
            more = arrive(rng) if arrive else {}
            [given] = engine.handle(arrival(subject, group=rng.choice(levels)) | more)
            if (found := value(rng, given)) is not None:
                wait = delay(found) if callable(delay) else delay
                due.setdefault(batch + wait, []).append(outcome(subject, found))
        for event in [*due.pop(batch, []), boundary(batch)]:
            outputs += engine.handle(event)
    return engine, outputs


def publication(engine):
    """The records that the reporter would publish now."""
    with closing(Reporter(engine._record)) as reporter:
        return reporter.publication()


def overall(watcher):
    return View(watcher.seen, blind=False).page(START, "", 1)["overall"]
