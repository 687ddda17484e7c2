"""Pairs of equal treatments, many of them skewed, to count the mistakes of `asymptotic`."""

import numpy as np

from stream_alloc.simulation.runner import run_many
from tests.policy.designs import WELFARES, design
from tests.support.drawn_worlds import DrawnWorld, beta, coin, resampled, spend

ERROR = 0.05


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
