"""The true welfare of a population whose outcomes are Beta, binary or normal."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stream_alloc.experiment import ExperimentError
from stream_alloc.policy.moments import Summary
from stream_alloc.policy.welfare import Linear, WelfareFunction
from stream_alloc.simulation.world import Floats, Truth

# Scores closer than this, relative to the largest, differ only by rounding.
_TIE = 1e-12


def truth_of(
    welfare: WelfareFunction,
    bin_count: int,
    bins: NDArray[np.intp],
    means: Floats,
    variances: Floats,
    shape: Callable[[Floats, Floats], tuple[Floats, Floats]],
) -> Truth:
    """Work out each treatment's true welfare in each bin, from its people's outcomes.

    `means` and `variances` are by person and treatment, on the welfare's [0, 1] scale.
    """
    people, by_bin = np.bincount(bins, minlength=bin_count), partial(averages, bin_count, bins)
    thirds, fourths = shape(means, variances)
    shortfalls = _gaps(_scores(welfare, means, variances, thirds, fourths))
    # A bin's outcomes are a mixture of its people's.
    bin_means = by_bin(means)
    apart = means - bin_means[bins]
    scores = _scores(
        welfare,
        bin_means,
        by_bin(variances + apart**2),
        by_bin(thirds + 3 * apart * variances + apart**3),
        by_bin(fourths + 4 * apart * thirds + 6 * apart**2 * variances + apart**4),
    )
    scores = scores.max(axis=1, keepdims=True) - _gaps(scores)
    return Truth(
        shares=people / len(bins),
        welfare=welfare.shift + welfare.scale * scores,
        shortfall=welfare.scale * by_bin(shortfalls),
        suboptimal=by_bin(np.where(shortfalls > 0, 1.0, 0.0)),
    )


def averages(bin_count: int, bins: NDArray[np.intp], table: Floats) -> Floats:
    """Average a table that has a row for each person over the people of each bin."""
    totals = np.column_stack([np.bincount(bins, column, bin_count) for column in table.T])
    found: Floats = totals / np.maximum(np.bincount(bins, minlength=bin_count), 1)[:, None]
    return found


def normal_shape(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The third and fourth central moments of normal outcomes."""
    return np.zeros_like(means), 3 * variances**2


def beta_shape(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The third and fourth central moments of Beta outcomes, of which binary ones are the limit."""
    largest = means * (1 - means)
    ratio = np.divide(variances, largest, out=np.zeros_like(means), where=largest > 0)
    thirds = 2 * (1 - 2 * means) * variances * ratio / (1 + ratio)
    fourths = 3 * ((1 - 2 * means) * thirds + largest * variances) * ratio / (1 + 2 * ratio)
    return thirds, fourths


def _scores(welfare: WelfareFunction, *moments: Floats) -> Floats:
    if isinstance(welfare, Linear):
        return welfare.a * moments[0] - welfare.b * moments[1]
    rows = zip(*(table.ravel().tolist() for table in moments), strict=True)
    scores = [welfare.score(Summary(1, *row)) for row in rows]
    if None in scores:
        raise ExperimentError("the welfare function fails for some of the scenario's subjects")
    return np.array(scores).reshape(moments[0].shape)


def _gaps(scores: Floats) -> Floats:
    gaps = scores.max(axis=1, keepdims=True) - scores
    return np.where(gaps > _TIE * np.abs(scores).max(), gaps, 0.0)
