"""Worlds of growing size, to measure the rates at which the paper says that regret grows."""

from itertools import product

import numpy as np

from stream_alloc.policy import Bins
from stream_alloc.policy.portable import logbar
from stream_alloc.simulation.population import Population
from stream_alloc.simulation.runner import run_many
from stream_alloc.simulation.synthetic import SyntheticWorld
from tests.policy.designs import design
from tests.support.method_worlds import GrowingWorld, scenario

RULES = ("paper", "anytime")


def _mean(measure, experiment, world, runs, processes):
    results = run_many(experiment, world, runs=runs, processes=processes)
    return np.mean([getattr(run, measure) for run in results])


def exponent(sizes, values):
    return np.polyfit(np.log(sizes), np.log(values), 1)[0]


def straightness(xs, values):
    """The R² of a straight line."""
    return np.corrcoef(xs, values)[0, 1] ** 2


def suboptimal_assignments(rule, sizes, runs, processes=None):
    """With a gap of 0.2. `anytime` has no n in it, so it is given error = 1/n."""
    counts = []
    for n in sizes:
        experiment = design(expected_subjects=n, elimination={"rule": rule, "error": 1 / n})
        world = GrowingWorld(experiment, [0.6, 0.4], n, 20, 0.02)
        counts.append(_mean("suboptimal_subjects", experiment, world, runs, processes))
    return counts


def worst_regret(rule, n, runs, processes=None):
    """The largest over gaps from 1/√n to 512/√n, where neither end may be the worst."""
    experiment = design(expected_subjects=n, elimination={"rule": rule})
    regrets = []
    for gap in 2 ** np.arange(0, 9.5, 0.5) / n**0.5:
        world = GrowingWorld(experiment, [0.5 + gap / 2, 0.5 - gap / 2], n, 100, 0.05)
        regrets.append(_mean("regret", experiment, world, runs, processes))
    assert 0 < np.argmax(regrets) < len(regrets) - 1
    return max(regrets)


def square_bins(rule, smoothness, dimensions, splits, runs, processes=None):
    """(n, the worst individual regret) at the n for which `splits = "auto"` gives `splits`.

    One treatment's mean is a chequerboard of hills and hollows, as steep as the smoothness allows.
    The worst is over squares from half a bin to four bins wide.
    """
    batch = 10_000
    n = int(batch * logbar(batch) * splits ** (2 * smoothness + dimensions)) + 1
    names = [f"x{axis}" for axis in range(dimensions)]
    experiment = design(
        expected_subjects=n,
        batches={"largest": batch},
        elimination={"rule": rule},
        bins={"smoothness": smoothness},
        covariates={name: {"range": [0, 1], "splits": "auto"} for name in names},
    )
    bins = Bins(experiment)
    assert len(bins) == splits**dimensions
    points = np.array(
        list(product((np.arange(8 * splits) + 0.5) / (8 * splits), repeat=dimensions))
    )
    located = np.array([bins.locate(dict(zip(names, x, strict=True))) for x in points.tolist()])
    regrets = []
    for width in np.array([0.5, 1, 2, 4]) / splits:
        square, inside = np.divmod(points, width)
        height = np.minimum(inside, width - inside).min(axis=1) ** smoothness / 2
        means = 0.5 + np.outer(height * (-1) ** square.sum(axis=1), [0, 1])
        world = GrowingWorld(experiment, [0.5, 0.5], n, batch, 0.1, Population(located, means))
        regrets.append(_mean("individual_regret", experiment, world, runs, processes))
    return n, max(regrets)


def regret_by_delay(rule, delays, runs, processes=None):
    """With batches of 2,000 and a gap of 0.4, a batch of delay should cost 2,000 × 0.4 / 2."""
    regrets = []
    for delay in delays:
        experiment = design(
            expected_subjects=400_000, outcome={"deadline": delay}, elimination={"rule": rule}
        )
        world = SyntheticWorld(
            experiment, scenario([0.7, 0.3], None, 2000, reporting={"delay": delay})
        )
        regrets.append(_mean("regret", experiment, world, runs, processes))
    return regrets
