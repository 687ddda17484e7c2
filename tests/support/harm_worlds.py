"""Worlds for the guardrails and `drop_losers`, run on the real policy and rules, a batch at a time.

Outcomes are yes or no, and are drawn as counts. `through_the_engine` runs a world event by event.
"""

import random
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_alloc import Engine
from stream_alloc.engine.editions import policy_of
from stream_alloc.learning.learner import Learner
from stream_alloc.policy import Moments, Stratum
from stream_alloc.policy.edition2.pooled import Forecaster
from stream_alloc.policy.rules import Rules
from stream_alloc.simulation.dealing import Dealer
from tests.support import events as e

EVEN = {"holdout": 0}
NAMES = ("old", "new")


def steady(*rates):
    """Each treatment has one rate, in every bin and batch."""
    return lambda treatment, bin, batch: rates[treatment]


@dataclass
class HarmWorld:
    """Each rate is a function of the treatment's number, the bin's and the batch's.

    With no `primary`, that outcome is never known, so nothing is eliminated.
    """

    harms: dict = field(default_factory=dict)  # by the guardrail's name
    primary: object = None
    bins: int = 1
    size: int = 100
    subjects: int = 40_000
    allocation: dict = field(default_factory=dict)
    margin: float | None = None
    drop_losers: bool = False
    lost: tuple = (0.0, 0.0)  # by treatment: the share of harms that are not measured

    @cached_property
    def experiment(self):
        missing = "ignore" if any(self.lost) else 0
        rule = {"better": "lower", "missing": missing, "guardrail": "withdraw"}
        return e.experiment(
            edition=2,
            treatments=NAMES,
            outcome={"deadline": 0, "missing": "ignore"},
            outcomes={name: rule | {"margin": self.margin} for name in self.harms},
            stopping={"drop_losers": self.drop_losers},
            allocation=self.allocation,
            covariates={"g": {"levels": list(range(self.bins))}},
        )


class Ending(NamedTuple):
    """How a run ended: at the first withdrawal, or when the subjects ran out."""

    withdrawn: str | None
    given: list  # by treatment

    @property
    def subjects(self):
        return sum(self.given)


def coins(rng, count, rate):
    ones = float(rng.binomial(count, rate)) if count else 0.0
    return Moments(count, 0.0, ones, ones, ones, ones)


def run(world, seed):
    experiment, rng = world.experiment, np.random.default_rng(seed)
    policy, rules = policy_of(experiment), Rules(experiment)
    states = [policy.new_bin() for _ in range(world.bins)]
    dealers = [Dealer(policy, rng) for _ in states]
    learner = Learner(experiment) if experiment.allocation.method == "pooled" else None
    given, needed, model = [0, 0], set(), None
    for batch in range(1, world.subjects // world.size + 1):
        strata = defaultdict(list)  # by outcome
        sizes = rng.multinomial(world.size, [1 / world.bins] * world.bins).tolist()
        for bin in np.flatnonzero(sizes).tolist():
            state, parts = states[bin], (f"g={bin}",)
            state.forecast = model and model.forecast(parts)
            chances = policy.offer(state, (), None).probabilities
            dealt = list(dealers[bin].deal(state, (), sizes[bin], 1))
            own = [_treated(world, rng, state, each, bin, batch) for each in dealt]
            # As in the reporter, a bin's batch is one stratum, except at the very start.
            for together in [[each] for each in own] if batch == 1 else [own]:
                whole = _merged(together, chances)
                strata[None].append((parts, whole))
                for name, rate in world.harms.items():
                    strata[name].append((parts, _harmed(world, rng, whole, rate, bin, batch)))
                for treatment, count in whole.assigned.items():
                    given[treatment] += count
                    if learner and count:
                        learner.add(parts, treatment, batch, whole.outcomes[treatment])
            if world.primary:
                state.open_batches.append(batch)
                policy.count_batches(state, {batch: own}.get)
                needed |= {(v.beaten_by, v.treatment) for v in policy.review(bin, state, ())}
        for name in rules.outcomes:
            rules.add(name, batch, strata[name])
        if due := rules.withdrawals((), needed):
            return Ending(NAMES[due[0].treatment], given)
        if learner and learner.is_due:
            model = Forecaster(learner.fit())
    return Ending(None, given)


def _treated(world, rng, state, dealt, bin, batch):
    assigned = {treatment: count for treatment, count in enumerate(dealt.counts) if count}
    outcomes = {}
    for treatment, count in assigned.items():
        state.add_subjects(treatment, count)
        if world.primary:
            outcomes[treatment] = coins(rng, count, world.primary(treatment, bin, batch))
    return Stratum(assigned, outcomes, dealt.chances)


def _merged(strata, chances):
    assigned, outcomes = defaultdict(int), defaultdict(Moments)
    for stratum in strata:
        for treatment, count in stratum.assigned.items():
            assigned[treatment] += count
        for treatment, found in stratum.outcomes.items():
            outcomes[treatment].merge(found)
    return Stratum(assigned, outcomes, chances)


def _harmed(world, rng, stratum, rate, bin, batch):
    outcomes = {}
    for treatment, count in stratum.assigned.items():
        if lost := world.lost[treatment]:
            count -= int(rng.binomial(count, lost))
        outcomes[treatment] = coins(rng, count, rate(treatment, bin, batch))
    return Stratum(stratum.assigned, outcomes, stratum.chances)


def through_the_engine(world, seed):
    engine, rng, given = Engine(world.experiment, f"secret {seed}"), random.Random(seed), [0, 0]
    for batch in range(1, world.subjects // world.size + 1):
        for _ in range(world.size):
            subject, bin = sum(given), rng.randrange(world.bins)
            [assignment] = engine.handle(e.arrival(subject, g=bin))
            treatment = NAMES.index(assignment["treatment"])
            given[treatment] += 1
            if world.primary:
                value = rng.random() < world.primary(treatment, bin, batch)
                engine.handle(e.outcome(subject, int(value)))
            for name, rate in world.harms.items():
                value = rng.random() < rate(treatment, bin, batch)
                if rng.random() >= world.lost[treatment] and (value or any(world.lost)):
                    engine.handle(e.outcome(subject, int(value)) | {"name": name})
        for event in engine.handle(e.boundary(batch)):
            if event.get("action") == "withdraw":
                return Ending(event["treatment"], given)
    return Ending(None, given)


def harm(rates, **design):
    return HarmWorld({"harm": steady(*rates)}, **design)


def race(**design):
    """The treatment that sells more also does twice the harm."""
    return harm((0.01, 0.02), primary=steady(0.30, 0.35), **design)


def loser(bins, primary=steady(0.30, 0.25)):  # noqa: B008
    return HarmWorld(primary=primary, bins=bins, size=480, subjects=96_000, drop_losers=True)


def needed_by_a_sixth(bins, rate):
    """The second treatment is worse, except in a sixth of the bins, where it has this rate."""
    return loser(bins, lambda t, bin, _: (0.30, rate if bin < bins // 6 else 0.25)[t])


def _rising(treatment, bin, batch):
    return min(0.9, 0.02 + 0.004 * batch)


def _swinging(treatment, bin, batch):
    return (0.05, 0.5)[batch % 2]


def _by_bin(treatment, bin, batch):
    return (0.02, 0.7)[bin % 2] + 0.1 * (batch // 10 % 2)


def _ahead_by_turns(treatment, bin, batch):
    """The new treatment leads in the bins where harm is common, so that it gets those subjects."""
    return 0.3 + 0.04 * (treatment == bin % 2)


ALLOCATIONS = {
    "turns": {},
    "turns, strictly": {"max_imbalance": 1, "holdout": 0},
    "random, 1:3": {"method": "random", "ratio": {"new": 3}},
    "thompson": {"method": "thompson"},
    "pooled": {"method": "pooled"},
}


ALIKE = {"rare": steady(0.01, 0.01), "rising": _rising, "swinging": _swinging, "by bin": _by_bin}


def harmless(allocation, bins, guardrails=tuple(ALIKE), **design):
    """The treatments are alike on every guardrail, and each leads in some bins."""
    harms = {name: ALIKE[name] for name in guardrails}
    design = {"subjects": 6000, "allocation": ALLOCATIONS[allocation], "bins": bins} | design
    return HarmWorld(harms, _ahead_by_turns, **design)


def in_step_with_turns(allocation):
    """Each batch is one subject, and the rate jumps at each. The bets assume that it does not."""
    harms = {"harm": lambda treatment, bin, batch: (0.05, 0.95)[batch % 2]}
    return HarmWorld(harms, size=1, subjects=1500, allocation=ALLOCATIONS[allocation])
