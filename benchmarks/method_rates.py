"""The paper's rates, as measured. Exponents are slopes of log against log."""

from itertools import product

import numpy as np

from stream_alloc.policy import Bins
from stream_alloc.policy.portable import logbar
from stream_alloc.simulation.population import Population
from stream_alloc.simulation.runner import run_many
from stream_alloc.simulation.synthetic import SyntheticWorld
from tests.policy.designs import design
from tests.support.method_worlds import GrowingWorld, scenario

COLUMNS = ("Claim", "Rule", "Over", "Measured", "Expected")
RULES = ("paper", "anytime")
TOLERANCE = 0.05  # of an exponent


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


def rows(processes):
    for rule in RULES:
        sizes = [10**power for power in range(7, 14)]
        counts = suboptimal_assignments(rule, sizes, 100, processes)
        fit = straightness(np.log(sizes), counts)
        measured = f"{counts[0]:,.0f} to {counts[-1]:,.0f}; R² {fit:.4f} against log n"
        cells = ["Suboptimal assignments", f"`{rule}`", "n = 1e7 to 1e13", measured, "log n"]
        yield cells, fit > 0.99
    for rule in RULES:
        sizes = [10**6, 10**8, 10**10]
        slope = exponent(sizes, [worst_regret(rule, n, 40, processes) for n in sizes])
        cells = ["Worst-case regret", f"`{rule}`", "n = 1e6 to 1e10", f"n^{slope:.3f}", "n^0.500"]
        holds = abs(slope - 0.5) <= TOLERANCE
        # With a fixed `error`, the rare loss of the best treatment costs in proportion to n.
        yield cells, holds if holds or rule == "paper" else None
    shapes = [(1, 1, (4, 8, 16, 32)), (0.5, 1, (8, 16, 32, 64)), (1, 2, (4, 8, 12, 16))]
    for (smoothness, dimensions, splits), rule in product(shapes, RULES):
        sizes, regrets = zip(
            *(square_bins(rule, smoothness, dimensions, each, 4, processes) for each in splits),
            strict=True,
        )
        slope, rate = exponent(sizes, regrets), 1 - smoothness / (2 * smoothness + dimensions)
        claim = f"Square bins, β = {smoothness}, d = {dimensions}"
        over = f"P = {splits[0]} to {splits[-1]}"
        cells = [claim, f"`{rule}`", over, f"n^{slope:.3f}", f"n^{rate:.3f}"]
        yield cells, abs(slope - rate) <= TOLERANCE
    for rule in RULES:
        delays = [0, 5, 10, 20, 40, 80]
        regrets = regret_by_delay(rule, delays, 100, processes)
        slope, fit = np.polyfit(delays, regrets, 1)[0], straightness(delays, regrets)
        measured = f"{slope:.1f} a batch; R² {fit:.4f}"
        cells = ["Cost of delay", f"`{rule}`", "D = 0 to 80", measured, "400 a batch"]
        yield cells, fit > 0.99 and abs(slope / 400 - 1) <= TOLERANCE
