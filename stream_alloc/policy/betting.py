"""Always-valid statements about the mean of a bounded variable, made by betting against it.

If Z has mean m, the wealth Π(1 + λ(Z − m)) of someone who stakes λ on each outcome is a
martingale, so by Ville's inequality it ever reaches 1/δ with probability at most δ. Everything
here bounds such a wealth from below, using only moments. docs/method.md has the argument.
"""

from bisect import bisect_left
from itertools import accumulate
from math import sqrt
from typing import NamedTuple

from stream_alloc.policy.portable import exp, log


def _ladder(top: float, rungs: int) -> list[float]:
    """Stakes in ascending order up to `top`, each 0.6 of the next."""
    return sorted(accumulate(range(rungs - 1), lambda stake, _: stake * 0.6, initial=top))


# The best stake depends on the truth, so wealth is split evenly over a ladder of stakes. These
# span rare events (the top) to about 10¹¹ outcomes (the bottom), for a variable of unit range.
LIMIT_STAKES = _ladder(19.29, 28)
LOG_LIMIT_STAKES = log(len(LIMIT_STAKES))
_PAIR_STAKES = _ladder(1.8, 14)


class BoundedSample(NamedTuple):
    """What a bet needs to know of a sample of a variable that is never below `floor`.

    It may be a pessimistic stand-in for the real sample. A stand-in may understate the mean and the
    floor by the same amount, and overstate the variance.
    """

    size: float
    mean: float
    variance: float
    floor: float
    # Stakes are divided by this rough range of the variable, which is fixed before any outcome.
    span: float = 1.0
    # The third and fourth central moments, where they and the variance are known exactly.
    shape: tuple[float, float] | None = None


def lower_limit(log_inverse_alpha: float, sample: BoundedSample) -> float:
    """A lower confidence limit for the true mean, which holds however often it is looked at.

    The chance that it is ever above the true mean is at most α.
    """
    size, mean, variance, floor, span, _ = sample
    margin = reach = max(0.0, mean - floor)
    needed = (log_inverse_alpha + LOG_LIMIT_STAKES) / size
    if not reach:
        return mean
    # Every stake gives a valid limit, so only those near the best are tried.
    near = bisect_left(LIMIT_STAKES, span / (sqrt(variance / (2 * needed)) + reach))
    for rung in LIMIT_STAKES[max(0, near - 1) : near + 2]:
        stake = rung / span
        if stake * reach < 1:
            # The smaller root d of: stake·d − penalty·(variance + d²) = needed.
            penalty = penalty_for(stake, reach)
            cost = needed + penalty * variance
            discriminant = stake * stake - 4 * penalty * cost
            if discriminant >= 0:
                margin = min(margin, 2 * cost / (stake + sqrt(discriminant)))
    return mean - margin


def pair_wealth(backed: BoundedSample, opposed: BoundedSample, low: float, high: float) -> float:
    """The least wealth from backing one treatment and opposing another with equal stakes.

    `opposed` is a sample of the second treatment's negated variable. The least is over every mean
    in [low, high] that they could share. Log wealth is concave in that mean, so the ends suffice.
    """
    reach = max(high - backed.floor, -low - opposed.floor)
    stakes = [stake for rung in _PAIR_STAKES if (stake := rung / backed.span) * reach < 1]
    total = 0.0
    for up_low, down_low, up_high, down_high in zip(
        _log_wealths(backed, low, stakes),
        _log_wealths(opposed, -low, stakes),
        _log_wealths(backed, high, stakes),
        _log_wealths(opposed, -high, stakes),
        strict=True,
    ):
        log_wealth = min(up_low + down_low, up_high + down_high, 600)  # 600 keeps it finite
        if log_wealth > 0:  # the others add next to nothing
            total += exp(log_wealth)
    return total / len(_PAIR_STAKES)


def _log_wealths(sample: BoundedSample, truth: float, stakes: list[float]) -> list[float]:
    """For each stake, a lower bound on Σ log(1 + stake·(Z − truth))."""
    size, mean, variance, floor, _, shape = sample
    reach = max(0.0, truth - floor)
    first = mean - truth
    second = variance + first * first
    if shape is None:
        return [size * (stake * first - penalty_for(stake, reach) * second) for stake in stakes]
    # log(1 + y) ≥ y − y²/2 + y³/3 − y⁴/(4(1 − ρ)) for y ≥ −ρ, by Taylor's remainder.
    third = shape[0] + first * (3 * variance + first * first)
    fourth = shape[1] + first * (4 * shape[0] + first * (6 * variance + first * first))
    half, thirds, quarter = second / 2, third / 3, fourth / 4
    return [
        size * s * (first - s * (half - s * (thirds - s * quarter / (1 - s * reach))))
        for s in stakes
    ]


def penalty_for(stake: float, reach: float) -> float:
    """A number p such that log(1 + stake·x) ≥ stake·x − p·x² for all x ≥ −reach."""
    root = sqrt(1 - stake * reach)
    return stake * stake / (root * (1 + root))
