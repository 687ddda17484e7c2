"""Betting with many stakes at once, since the best stake is unknown.

The capital is split over a ladder of stakes, and the total wealth is an e-process.
"""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from math import fsum
from typing import NamedTuple

from stream_alloc.policy.portable import exp, log

_RUNGS = 40
_LARGEST_LOG = 600  # keeps wealth finite


class Bet(NamedTuple):
    """The capital on one rung: exp(log_wealth − slope × δ), if the true difference is δ."""

    log_wealth: float
    slope: float


class Ladder:
    """The stakes to bet with, and the share of the capital that each one gets.

    Each stake is 0.6 of the one above. The top `favoured` rungs get equal capital. The others share
    `rest` of it, less and less, so that no difference is too small to find.
    """

    def __init__(self, top: float, favoured: int, rest: float) -> None:
        stakes = accumulate(range(_RUNGS - 1), lambda stake, _: 0.6 * stake, initial=top)
        shares = [(1 - rest) / favoured] * favoured
        shares += [3 * rest / (n * (n + 1)) for n in range(3, 3 + _RUNGS - favoured)]
        self.stakes = sorted(stakes)
        self.log_shares = [log(share) for share in reversed(shares)]

    def near(self, stake: float, each_side: int) -> range:
        """The rungs around a stake. The others hold next to nothing, and may be left out."""
        middle = bisect_left(self.stakes, stake)
        return range(max(0, middle - each_side), min(_RUNGS, middle + each_side))


def wealth(bets: Sequence[Bet], difference: float) -> float:
    """The e-value against the hypothesis that the true difference is at most `difference`."""
    return fsum(exp(min(_LARGEST_LOG, gain - slope * difference)) for gain, slope in bets)


def lower_limit(bets: Sequence[Bet], log_inverse_alpha: float) -> float:
    """A lower confidence limit for the difference: one at which the wealth is at least 1/α."""
    limit = max([(gain - log_inverse_alpha) / slope for gain, slope in bets])
    # The best bet alone proves that much. Log wealth is convex, so Newton's step stays valid.
    total = steepness = 0.0
    for gain, slope in bets:
        share = max(0.0, 1 + (gain - log_inverse_alpha - slope * limit) / 8)
        share *= share
        share *= share
        share *= share  # (1 + x/8)⁸ ≤ exp(x)
        total += share
        steepness += share * slope
    if not total:
        return limit
    log_total = max(0.0, 2 * (total - 1) / (total + 1))  # at most log(total), where total ≥ 1
    return limit + log_total * total / steepness
