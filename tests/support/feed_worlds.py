"""Outcome feeds, sound or broken, as the monitor's two checks on a feed see them.

Time is in batches. A run has 60, and a fault begins at a random moment in batches 31 to 37.
"""

import random
from collections.abc import Callable
from math import ceil, inf, pi, sin
from typing import NamedTuple

from stream_alloc.log.pace import OutcomePace
from stream_alloc.monitor.matching import MatchTracker
from tests.support.events import experiment

BATCHES, LOOKS_A_BATCH = 60, 10
FAULTS = ("stop", "all ids", "half of the ids")


class World(NamedTuple):
    subjects: Callable = lambda time: 100  # a batch, at most 200
    share: float = 1.0  # of the subjects who have an outcome
    delay: Callable = lambda rng: rng.expovariate(1)
    sent_at: Callable = lambda time: time
    deadline: int = 3
    strangers: float = 0.0  # outcomes that match nobody, for each one that does


def _every(period, offset):
    return lambda time: ceil((time - offset) / period) * period + offset


WORLDS = {
    "steady": World(),
    "20% convert": World(share=0.2),
    "5% convert": World(share=0.05),
    "10 subjects a batch": World(subjects=lambda time: 10),
    "4% are strangers": World(strangers=0.04),
    "always 14 batches late": World(delay=lambda rng: 14, deadline=15),
    "traffic swings": World(subjects=lambda time: 100 + 95 * sin(2 * pi * time / 7)),
    "a pause of 10 batches": World(subjects=lambda time: 0 if 15 < time < 25 else 100),
    "sent once a batch": World(sent_at=_every(1, 0.9)),
    "sent weekly": World(sent_at=_every(7, 4.5), deadline=14),
    "sent weekly, from day 1": World(sent_at=_every(7, 0.5), deadline=14),
    "never at weekends": World(sent_at=lambda time: time if time % 7 < 5 else ceil(time / 7) * 7),
}


def warned_at(world, seed, fault=None):
    """The times at which a warning stood, counted from the fault's start if there is one."""
    rng = random.Random(f"{seed} {fault}")
    began = rng.uniform(30, 37) if fault else inf
    partitions = 4 if seed % 2 else 1  # Kafka's, or a folder's
    missing = "ignore" if world.share == 1 else 0
    design = experiment(edition=2, outcome={"deadline": world.deadline, "missing": missing})
    pace, matches, warned = OutcomePace(), MatchTracker(), []
    for time, kind, subject, enrolled_in in sorted(_events(world, rng)):
        batch, partition = int(time) + 1, subject % partitions
        if kind == "look":
            if matches.is_failing or pace.quiet_feeds(design, batch):
                warned.append(time - began if fault else time)
        elif kind == "arrival":
            pace.add_subject(partition, batch)
        elif time > began and fault == "stop":
            continue
        elif kind == "stranger" or (time > began and (fault == "all ids" or rng.random() < 0.5)):
            matches.add(0, 1)
        else:
            matches.add(1, 0)
            pace.add_outcome(partition, None, str(subject), enrolled_in, batch)
    return warned


def delay_of_warning(world, seed, fault):
    """The batches from a fault to its first warning."""
    return next((time for time in warned_at(world, seed, fault) if time > 0), inf)


def _events(world, rng):
    for look in range(BATCHES * LOOKS_A_BATCH):
        yield look / LOOKS_A_BATCH, "look", 0, 0
    time = 0.0
    while (time := time + rng.expovariate(200)) < BATCHES:
        if 200 * rng.random() >= world.subjects(time):
            continue
        subject = rng.getrandbits(48)
        yield time, "arrival", subject, 0
        sent = world.sent_at(time + world.delay(rng))
        if sent < BATCHES and rng.random() < world.share:
            yield sent, "outcome", subject, int(time) + 1
            if rng.random() < world.strangers:
                yield sent, "stranger", subject, 0
