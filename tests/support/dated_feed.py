"""A messy feed with what format 3 added to the file: further outcomes, windows and traffic."""

import json
import random
from copy import deepcopy

from stream_alloc.inputs.delivery import ReceivedEvent
from tests.support import events as e
from tests.support.messy_feed import LONGEST_DEADLINE, messy_definition, newest_feed

START, TICK = 1_772_445_600_000, 1000  # in milliseconds
STRICT = ("withdraw", "pause")
FURTHER = {
    "crash": {"combine": "max", "missing": 0, "deadline": LONGEST_DEADLINE},
    "rating": {"missing": "ignore", "beyond_range": "reject"},
    "pain": {"combine": "last", "missing": "ignore", "window": ["1s", "6s"]},
    "pains": {"of": "pain", "combine": "count", "missing": 0},
    "first_visit": {"of": "visits", "missing": 0, "window": ["0s", "3s"]},
}


def dated_definition(seed):
    """The table of an experiment file, for `dated_feed`."""
    rng, table = random.Random(f"dated definition {seed}"), messy_definition(seed)
    combine = rng.choice([table["outcome"]["combine"]] * 3 + ["mean", "count"])
    table["outcome"] |= {"name": "visits", "combine": combine}
    table["outcome"] |= rng.choice([{}, {"window": ["0s", "4s"]}, {"window": ["2s", "7s"]}])
    table["outcomes"] = _first_outcomes(rng.randint(0, len(FURTHER)))
    table["enrolment"] = {"layer": "page", "traffic": rng.choice([[0, 1], [0.2, 0.8]])}
    return table | {"ignored_fields": ["received"]}


def dated_feed(seed, length, table):
    """The events of `newest_feed` with times and names, and amendments that ramp or add outcomes.

    An event with no `time` says in `received` what `clock_readings` will be for it.
    """
    rng, events, latest = random.Random(f"dated {seed}"), [], table
    for step, event in enumerate(newest_feed(seed, length, table)):
        if step < length and rng.random() < 0.015:
            latest = _extended(rng, latest)
            events.append(e.amend(f"more {step}", latest))
        if event["type"] == "amend" and rng.random() < 0.8:  # or else it may undo an extension
            event["experiment"] = event["experiment"] | {
                key: latest[key] for key in ("outcomes", "enrolment")
            }
        events.append(event)
    dated = []
    for event, now in zip(events, clock_readings(events), strict=True):
        inner = event.get("data", event)
        if e.topic_of(event) != "control":
            inner |= _fields(rng, inner["type"], now)
        dated.append(event)
    return dated


def clock_readings(events):
    """When each event is received: with a boundary after it, or with a withdrawal before it."""
    now = START
    for event in events:
        if event["type"] in STRICT:
            now += TICK
        yield now
        if e.topic_of(event) == "control" and event["type"] not in STRICT:
            now += TICK


def as_received(event):
    """An event as a server would hand it to a state folder."""
    received = event.get("data", event).get("received")
    return event if received is None else ReceivedEvent(json.dumps(event).encode(), received)


def _first_outcomes(count):
    return {name: FURTHER[name] | {"range": [0, 1]} for name in list(FURTHER)[:count]}


def _extended(rng, table):
    table = deepcopy(table)
    low, high = table["enrolment"]["traffic"]
    table["enrolment"]["traffic"] = [low / 2, min(1, high + 0.1)]
    table["outcomes"] = _first_outcomes(len(table["outcomes"]) + rng.randint(0, 2))
    return table


def _fields(rng, kind, now):
    chance = rng.random()
    if chance < 0.6:
        fields = {"time": now + TICK * rng.randint(-2, 3), "by": rng.choice(["site 1", None])}
    else:
        fields = {"received": now} | ({"time": "yesterday"} if chance < 0.64 else {})
    if kind in ("outcome", "correction") and rng.random() < 0.55:
        fields["name"] = rng.choice(["visits", "crash", "rating", "pain", "pain", *FURTHER, "typo"])
    return fields
