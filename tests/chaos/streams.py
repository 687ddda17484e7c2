"""What a storm is fed in each edition, and what the independent models expect of it."""

import random
from collections import Counter
from typing import NamedTuple

from tests.support import events as e
from tests.support.edition2_model import Edition2Model
from tests.support.messy_feed import SITES, messy_feed, with_inclusions
from tests.support.model import Model

DEADLINE = 2
SPEND = {"range": [0, 1], "combine": "sum", "missing": 0}
RAMPS = {0.1: 0.9, 0.3: 0.97}  # after such a share of the stream, the traffic is so wide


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

    def expect(self, events):
        self.model = model = Model(events, DEADLINE)
        self.subjects = {
            name: Expected(bin, season, set("abc") - withdrawn, name in model.counted)
            for name, (bin, _, season, withdrawn) in model.enrolled.items()
        }

    def absent_rejections(self, outputs):
        found = Counter(
            (each["reason"], each["subject"]) for each in e.of_type(outputs, "rejection")
        )
        return (self.model.rejected - found).total()

    def further_outcomes(self):
        return {}


class Edition2Stream:
    """Also corrections, exclusions, inclusions, terms, named outcomes, and every control event."""

    def __init__(self, name, seed, subjects):
        outcome = {"range": [0, 1], "deadline": DEADLINE}
        self.table = e.definition(
            edition=2,
            name=name,
            covariates=e.GROUPS | SITES,
            outcome=outcome,
            outcomes={"spend": SPEND},
            enrolment={"traffic": [0, 0.5]},
            allocation={"method": "pooled"},
        )
        events = messy_feed(seed, 4 * subjects, self.table, control_share=0.005)
        events = _with_spending(random.Random(seed), with_inclusions(seed, events))
        self.events = _with_pauses_and_ships(_with_ramps(events, self.table))

    def expect(self, events):
        self.model = model = Edition2Model(events, self.table)
        self.subjects = {
            name: Expected(each.bin, each.season, each.possible, each.state == "counted")
            for name, each in model.enrolled.items()
        }

    def absent_rejections(self, outputs):
        return -sum(n for n in self.model.differences_in_rejections(outputs).values() if n < 0)

    def further_outcomes(self):
        """By subject: what it has spent, unless a late outcome leaves that open."""
        enrolled = self.model.enrolled
        return {
            name: total
            for (name, outcome), total in self.model.totals().items()
            if outcome == "spend" and not enrolled[name].histories[outcome].has_late_outcome
        }


STREAMS = {1: Edition1Stream, 2: Edition2Stream}


def _with_spending(rng, events):
    """Follow some arrivals with a named outcome. A subject has three ids, so some are repeats."""
    found = []
    for event in events:
        found.append(event)
        if event["type"] == "arrival" and rng.random() < 0.2:
            order = rng.randrange(3)
            found.append(e.outcome(event["subject"], 2**order / 8, name="spend", id=order))
    return found


def _with_ramps(events, table):
    for share, width in RAMPS.items():
        place, wider = int(share * len(events)), {"enrolment": {"traffic": [0, width]}}
        before, after = events[:place], events[place:]
        ramp = e.amend(f"ramp {width}", Edition2Model(before, table).table | wider)
        for event in after:
            if event["type"] == "amend":
                event["experiment"] = event["experiment"] | wider
        events = [*before, ramp, *after]
    return events


def _with_pauses_and_ships(events):
    length = len(events)
    added = {
        int(0.8 * length): e.ship("ship 1", rules=e.rules("a", x="b")),
        int(0.9 * length): e.ship("ship 2", treatment="c", everyone=True),
    }
    for place in range(1001, length - 100, 4000):
        added |= {place: e.pause(f"pause {place}"), place + 60: e.resume(f"resume {place}")}
    for place in sorted(added, reverse=True):
        events.insert(place, added[place])
    return events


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
