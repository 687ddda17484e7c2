"""What a storm is fed in each edition, and what the independent models expect of it."""

import random
from collections import Counter
from typing import NamedTuple

from tests.support import events as e
from tests.support.edition2_model import Edition2Model
from tests.support.messy_feed import SITES, messy_feed
from tests.support.model import Model

DEADLINE = 2


class Expected(NamedTuple):
    bin: str
    season: int
    may_have: set  # neither withdrawn when it arrived, nor outside its `allowed` list
    is_counted: bool


class Edition1Stream:
    """Batches with repeats, withdrawals, and outcomes that are early, late or never come."""

    def __init__(self, name, seed, subjects):
        self.table = e.definition(name=name, covariates=e.GROUPS, outcome={"deadline": DEADLINE})
        self.events = [each for batch in _batches(random.Random(seed), subjects) for each in batch]
        self.model = model = Model(self.events, DEADLINE)
        self.subjects = {
            name: Expected(bin, season, set("abc") - withdrawn, name in model.counted)
            for name, (bin, _, season, withdrawn) in model.enrolled.items()
        }

    def absent_rejections(self, outputs):
        found = Counter(
            (each["reason"], each["subject"]) for each in e.of_type(outputs, "rejection")
        )
        return (self.model.rejected - found).total()


class Edition2Stream:
    """Also corrections, exclusions, terms, amendments, restarts, models and a finish."""

    def __init__(self, name, seed, subjects):
        outcome = {"range": [0, 1], "deadline": DEADLINE}
        self.table = e.definition(
            edition=2,
            name=name,
            covariates=e.GROUPS | SITES,
            outcome=outcome,
            allocation={"method": "pooled"},
        )
        self.events = messy_feed(seed, 4 * subjects, self.table, control_share=0.006)
        self.model = model = Edition2Model(self.events, self.table)
        self.subjects = {
            name: Expected(each.bin, each.season, each.possible, each.state == "counted")
            for name, each in model.enrolled.items()
        }

    def absent_rejections(self, outputs):
        return -sum(n for n in self.model.differences_in_rejections(outputs).values() if n < 0)


STREAMS = {1: Edition1Stream, 2: Edition2Stream}


def _batches(rng, subjects, size=250):
    last = -(-subjects // size) + DEADLINE + 2
    batches = [[] for _ in range(last)]
    for number in range(subjects):
        subject, batch = f"s{number}", number // size
        arrival = e.arrival(subject, group=rng.choice("xyz"))
        outcome = e.outcome(subject, rng.randrange(5) / 4)
        [delay] = rng.choices([-1, 0, 1, 2, 3, None], [2, 30, 30, 34, 2, 2])
        copies = 2 if rng.random() < 0.03 else 1
        for copy in range(copies):
            batches[batch + copy].append(arrival)
            if delay is not None:
                batches[max(0, batch + delay)].append(outcome)
    for number, batch in enumerate(batches, 1):
        rng.shuffle(batch)
        action = e.withdraw if number % 2 else e.reinstate
        batch.insert(len(batch) // 2, action(f"c{number}", "b"))
        batch.append(e.boundary(f"b{number}"))
    return batches
