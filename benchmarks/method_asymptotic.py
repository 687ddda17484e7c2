"""Under `asymptotic`: runs, of 1,000, in which one of two equal treatments was eliminated.

`error` 0.05 allows 50. Each batch is a quarter of the subjects before it, and at least 20.
"""

import numpy as np

from benchmarks.method_outcomes import DrawnWorld, beta, coin, resampled, spend
from stream_alloc.simulation.runner import run_many
from tests.policy.designs import WELFARES, design

RUNS = 1000
ERROR = 0.05
COLUMNS = (
    "Outcomes of the treatment, and of its rival",
    "`turns`",
    "`random`, 1:4",
    "`random`, 4:1",
)
ALLOCATIONS = [{}, *({"method": "random", "ratio": {name: 4}} for name in ("t1", "t0"))]


def gaussian(mean, sd):
    return lambda rng, count: rng.normal(mean, sd, count)


def lognormal(sigma):
    """With a mean of 1."""
    return lambda rng, count: rng.lognormal(-sigma * sigma / 2, sigma, count)


def spend_and_steady():
    values = spend("No E-Mail")
    return [resampled(values), gaussian(np.mean(values), 0.1)]


# The outcomes, the subjects of a run, and the welfare.
CASES = {
    "Normal, both": (lambda: [gaussian(0, 1)] * 2, 20_000, "mean"),
    "Binary .01, both": (lambda: [coin(0.01)] * 2, 40_000, "mean"),
    "Hillstrom `spend`, both": (lambda: [resampled(spend("No E-Mail"))] * 2, 40_000, "mean"),
    "Hillstrom `spend`; nearly constant": (spend_and_steady, 40_000, "mean"),
    "Lognormal, σ = 1.5, both": (lambda: [lognormal(1.5)] * 2, 20_000, "mean"),
    "Lognormal, σ = 1.5; normal": (lambda: [lognormal(1.5), gaussian(1, 0.1)], 20_000, "mean"),
    "Binary .03; nearly constant": (lambda: [coin(0.03), gaussian(0.03, 0.01)], 20_000, "mean"),
    "Beta (.5, .025), both, `sharpe`": (lambda: [beta(0.5, 0.025)] * 2, 20_000, "sharpe"),
    "Beta (.1, .02), both, `variance`": (lambda: [beta(0.1, 0.02)] * 2, 20_000, "variance"),
}


def mistakes(name, allocation, runs, processes=None):
    draws, subjects, welfare = CASES[name]
    experiment = design(
        edition=2,
        elimination={"rule": "asymptotic"},
        allocation=allocation,
        welfare=WELFARES[welfare],
    )
    world = DrawnWorld(draws(), subjects, growth=0.25, first_batch=20)
    return sum(
        r.best_eliminated[0] for r in run_many(experiment, world, runs=runs, processes=processes)
    )


def rows(processes):
    for name in CASES:
        counts = [mistakes(name, each, RUNS, processes) for each in ALLOCATIONS]
        yield [name, *map(str, counts)], max(counts) <= ERROR * RUNS
