"""Allocation by each remaining treatment's chance of having the best welfare.

The chances come from numerical integration, not sampling. Of numpy it uses only element-wise
arithmetic, sorting and running totals, whose results are the same on every machine.
"""

from collections.abc import Mapping, Sequence
from math import fsum

import numpy as np
from numpy.typing import NDArray

from stream_alloc.policy.portable import exp
from stream_alloc.policy.posterior import bends, posterior
from stream_alloc.policy.verdict import ScoredSample
from stream_alloc.policy.weights import TOTAL_WEIGHT, floor_and_share
from stream_alloc.policy.welfare import Linear, WelfareFunction

# Each posterior is drawn as straight lines through its quantiles at these normal deviates.
_DEVIATES = np.arange(-20, 21) / 4
_MASSES = [exp(-z * z / 2) for z in (_DEVIATES[1:] - 0.125).tolist()]
_HEIGHTS = np.cumsum([1e-12, 0.0, *_MASSES]) / fsum(_MASSES)  # never zero, since they divide
_RISES = np.diff(_HEIGHTS[1:])
# A curved welfare is evaluated at every fifth quantile, and interpolated between them.
_STRIDE = 5
_LEFT, _BEYOND = np.divmod(np.arange(len(_DEVIATES)), _STRIDE)
_RIGHT = np.where(_BEYOND > 0, _LEFT + 1, _LEFT)
_ALONG = _BEYOND / _STRIDE


def weights(
    welfare: WelfareFunction,
    samples: Mapping[int, ScoredSample],
    remaining: Sequence[int],
    min_probability: float,
) -> list[int]:
    """Each remaining treatment's chance of being given, as a whole number of millionths.

    The weights are positive, are in the order of `remaining`, and add up to `TOTAL_WEIGHT`.
    """
    floor, share = floor_and_share(len(remaining), min_probability)
    whole = dict.fromkeys(remaining, floor + int(share))  # a treatment with no outcomes keeps this
    if len(samples) > 1:
        chances = _chances_of_best(_quantiles(welfare, list(samples.values())))
        scale = share * len(samples) / fsum(chances)
        for treatment, chance in zip(samples, chances, strict=True):
            whole[treatment] = floor + int(chance * scale)
    result = list(whole.values())
    result[result.index(max(result))] += TOTAL_WEIGHT - sum(result)
    return result


def _quantiles(welfare: WelfareFunction, samples: list[ScoredSample]) -> NDArray[np.float64]:
    """A row of ascending quantiles for each treatment."""
    columns = [(each.score, *posterior(welfare, each.summary, each.score)) for each in samples]
    score, mean, deviation, skewness = np.array(columns).T[:, :, None]
    lean = skewness / 6
    # Wilson and Hilferty's cube of a normal: close to the gamma distribution with this skewness.
    deviates = _DEVIATES - lean
    leaning = lean * deviates
    changes = mean + deviation * deviates * (1 + leaning * (1 + leaning / 3))
    if not isinstance(welfare, Linear):
        rows = zip(samples, changes[:, ::_STRIDE].tolist(), strict=True)
        added = np.array([bends(welfare, each.summary, each.score, row) for each, row in rows])
        changes += added[:, _LEFT] * (1 - _ALONG) + added[:, _RIGHT] * _ALONG
    return np.sort(score + changes + np.array([[each.offset] for each in samples]))


def _chances_of_best(quantiles: NDArray[np.float64]) -> list[float]:
    """Numbers in proportion to each treatment's chance of being the best.

    The chance is ∫ Π(the others' distribution functions) d(its own), by trapezoids between all the
    quantiles.
    """
    count, knots = quantiles.shape
    # Line j of a row starts at its quantile j − 1. The first and the last are flat.
    starts = np.empty((count, knots + 1))
    starts[:, 1:] = quantiles
    starts[:, 0] = -1e300
    slopes = np.zeros((count, knots + 1))
    slopes[:, 1:-1] = _RISES / np.maximum(quantiles[:, 1:] - quantiles[:, :-1], 1e-300)
    points = np.sort(starts, axis=None)
    lines = np.array([row.searchsorted(points, "right") for row in quantiles])
    cells = lines + np.arange(0, starts.size, knots + 1)[:, None]
    below = _HEIGHTS.take(lines) + slopes.take(cells) * (points - starts.take(cells))
    others = below.cumprod(axis=0)[-1] / below
    areas = (below[:, 1:] - below[:, :-1]) * (others[:, 1:] + others[:, :-1])
    return [max(0.0, area) for area in areas.cumsum(axis=1)[:, -1].tolist()]
