"""Worlds with outcomes of any distribution, to count the outcomes that a decision needs."""

import csv
from collections import defaultdict
from functools import cache
from math import inf

import numpy as np

from stream_alloc.simulation.runner import run_many
from stream_alloc.simulation.world import Batch, Response, Truth, moments_of
from tests.policy.designs import WELFARES, design
from tests.support.hillstrom import TRIALS

EVEN = {"max_imbalance": 1}


class DrawnWorld:
    """One bin. Each treatment's outcomes come from `draw(rng, count)`, and the first is best."""

    def __init__(self, draws, subjects, growth=0.01, first_batch=4):
        self._draws, self._subjects = draws, subjects
        self._growth, self._first_batch = growth, first_batch
        self.bins = [0]
        self.truths = [Truth.of_bins(np.ones(1), -np.arange(len(draws), dtype=float)[None])]

    def batches(self, rng):
        arrived = 0
        while arrived < self._subjects:
            size = max(self._first_batch, 2 * int(self._growth * arrived / 2))
            arrived += size
            yield Batch({0: size})

    def treat(self, rng, period, bin, treatment, count):
        return Response(moments_of(self._draws[treatment](rng, count)), 0, 0)


def coin(chance):
    return lambda rng, count: (rng.random(count) < chance).astype(float)


def normal(mean, sd, low, high):
    return lambda rng, count: rng.normal(mean, sd, count).clip(low, high)


def beta(mean, variance):
    size = mean * (1 - mean) / variance - 1
    return lambda rng, count: rng.beta(mean * size, (1 - mean) * size, count)


def resampled(values):
    return lambda rng, count: values[rng.integers(len(values), size=count)]


@cache
def _spend_by_segment():
    amounts = defaultdict(list)
    with (TRIALS / "hillstrom.csv").open() as file:
        for row in csv.DictReader(file):
            amounts[row["segment"]].append(float(row["spend"]))
    return dict(amounts)


def spend(segment):
    """What each customer spent in one arm of Hillstrom's trial."""
    return np.array(_spend_by_segment()[segment])


# The outcomes, the tables of the design, and the reach, aim and `asymptotic` reach.
CASES = {
    "Binary .65, .50": (lambda: [coin(0.65), coin(0.5)], {}, (220, 147, 170)),
    "Binary .073, .063": (lambda: [coin(0.073), coin(0.063)], {}, (11_500, 10_000, 9000)),
    "Hillstrom `spend`": (
        lambda: [resampled(spend("Mens E-Mail")), resampled(spend("No E-Mail"))],
        {"outcome": {"range": [0, 500]}},
        (9000, 5464, 6200),
    ),
    "Normal 145, 140, sd 15": (
        lambda: [normal(145, 15, 60, 220), normal(140, 15, 60, 220)],
        {"outcome": {"range": [60, 220]}},
        (230, 135, 130),
    ),
    "Sharpe": (
        lambda: [beta(0.55, 0.02), beta(0.5, 0.025)],
        {"welfare": WELFARES["sharpe"]},
        (2100, 700, 250),
    ),
}


def each_runs_outcomes(name, rule, runs, processes, growth=0.01):
    draws, tables, (reach, _, asymptotic_reach) = CASES[name]
    experiment = design(edition=2, elimination={"rule": rule}, allocation=EVEN, **tables)
    target = reach if rule == "anytime" else asymptotic_reach
    world = DrawnWorld(draws(), 40 * target, growth, max(4, 2 * (target // 100)))
    results = run_many(experiment, world, runs=runs, processes=processes)
    return [
        run.exits[0].subjects / 2 if run.exits and not run.best_eliminated[0] else inf
        for run in results
    ]
