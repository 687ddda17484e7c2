"""A welfare's value in one sample, and how it responds to the sample's moments."""

from typing import NamedTuple

import numpy as np

from stream_alloc.analysis.levels import Floats
from stream_alloc.policy import Moments
from stream_alloc.policy.welfare import WelfareFunction

_STEP = 1e-2  # of a standard error, to find the curvature


class SampleWelfare(NamedTuple):
    """A welfare in its own units, with the terms of the delta method."""

    value: float
    slopes: Floats  # in each moment
    bias: float  # of the value, to second order


def welfare_in(
    welfare: WelfareFunction, moments: int, mean: float, sums: Floats
) -> SampleWelfare | None:
    """Score a sample, if it has a score. `sums[j, k]` is Σ w^j (outcome − mean)^k, and Σ w is 1."""

    def value_at(change: Floats) -> float:
        raw = sums[1, 1:5] + np.pad(change, (0, 4 - moments))
        score = welfare.score(welfare.summarise(Moments(1, mean, *raw.tolist())))
        return np.nan if score is None else welfare.in_own_units(score)

    powers, slopes, bias = np.arange(1, moments + 1), np.zeros(moments), 0.0
    value, units = value_at(slopes), np.sqrt(max(0.0, sums[1, 2])) ** powers
    if units.all():
        for place, step in enumerate(np.diag(1e-5 * units)):
            slopes[place] = (value_at(step) - value_at(-step)) / (2 * step[place])
        own, squared = sums[1, powers], sums[2, powers]
        covariances = sums[2, powers + powers[:, None]] + np.outer(own, own) * sums[2, 0]
        covariances -= np.outer(own, squared) + np.outer(squared, own)
        covariances /= max(1 - sums[2, 0], 0.1)
        variances, directions = np.linalg.eigh(covariances / np.outer(units, units))
        for step in _STEP * units * (directions * np.sqrt(np.maximum(variances, 0))).T:
            bias += (value_at(step) + value_at(-step) - 2 * value) / (2 * _STEP * _STEP)
    found = SampleWelfare(value, slopes, bias)
    return found if np.isfinite([value, bias, *slopes]).all() else None
