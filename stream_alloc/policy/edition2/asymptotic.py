"""The `asymptotic` rule, which compares two treatments without needing the outcome's range.

It is a normal-mixture confidence sequence (Waudby-Smith and others, 2021).
"""

from math import inf, sqrt

from stream_alloc.policy.bounds import ConfidenceBounds
from stream_alloc.policy.edition2 import mixture
from stream_alloc.policy.edition2.matched import MatchedSide, MatchedTest
from stream_alloc.policy.edition2.mixture import Bet, Ladder
from stream_alloc.policy.edition2.state import Edition2BinState
from stream_alloc.policy.portable import log
from stream_alloc.policy.posterior import influence_third
from stream_alloc.policy.verdict import Figure

# Stakes are half a standardised difference. The favoured ones span 0.42 to 0.033 deviations.
_LADDER = Ladder(top=0.21, favoured=6, rest=0.03)
_FEWEST_OUTCOMES = 50
_ENOUGH_IF_CONSTANT = 1000
# Outcomes that the variance must rest on. The variance's own error has a longer tail still.
_INFLUENTIAL_FOR_A_MEAN, _INFLUENTIAL = 2, 30


class AsymptoticTest(MatchedTest):
    """Compares two treatments by a normal approximation, once both samples are large enough."""

    def interval(self, state: Edition2BinState, one: int, other: int) -> ConfidenceBounds:
        sides = self._sides(state, one, other)
        if sides is None or not all(map(self._is_large_enough, sides)):
            return -inf, inf
        gap = sides[0].score - sides[1].score
        return gap - self._width(sides), gap + self._width((sides[1], sides[0]))

    def evidence(
        self, state: Edition2BinState, winner: int, loser: int, alpha: float, margin: float
    ) -> dict[str, Figure] | None:
        sides = self._sides(state, winner, loser)
        if sides is None or not all(map(self._is_large_enough, sides)):
            return None
        lead = sides[0].score - sides[1].score + margin
        if lead <= 0:
            return None
        variance = self._cautious_variance(sides)
        if lead * lead < 4 * variance:  # under two standard errors
            return None
        variance = max(variance + self._growth(sides, variance) * lead, 1e-12 * lead * lead)
        wealth = mixture.wealth(_bets(sides, variance, lead, lead), 0.0)
        if wealth * alpha < 1:
            return None
        return {"test": "asymptotic", "wealth": wealth, "wealth_needed": 1 / alpha}

    def _width(self, sides: tuple[MatchedSide, MatchedSide]) -> float:
        """How far below its estimate the first's lead may be."""
        variance, level = self._cautious_variance(sides), log(2 / self._error)
        if not variance:
            return 0.0
        bets = _bets(sides, variance, 0.0, sqrt(2 * (level + 2) * variance))
        width = -mixture.lower_limit(bets, level)
        # As many standard errors, with the variance that there would be at that distance.
        half = width * width / variance * self._growth(sides, variance) / 2
        return half + sqrt(half * half + width * width)

    def _cautious_variance(self, sides: tuple[MatchedSide, MatchedSide]) -> float:
        """The variance of the difference: Welch's or the pooled one, whichever is larger.

        Welch's alone can be too low, since the smaller side may not have met the tail.
        """
        (one, size), (other, other_size) = (
            (self._variance_of(side), side.effective_size) for side in sides
        )
        return max(one + other, one * size / other_size + other * other_size / size)

    def _growth(self, sides: tuple[MatchedSide, MatchedSide], variance: float) -> float:
        """How fast the variance would grow, if the first's true lead were smaller than it looks.

        It does where the second has rare gains, or the first rare losses.
        """
        first, second = map(self._skew, sides)
        return max(0.0, second - first) / variance if variance else 0.0

    def _skew(self, side: MatchedSide) -> float:
        """The allowance to make for one side's skewness.

        It is two thirds of its estimate's third moment, as in Edgeworth's expansion of a t
        statistic, and more where a few extreme outcomes may understate a long tail.
        """
        size, influential = side.effective_size, _influential(side)
        allowance = 2 / 3 + _INFLUENTIAL / influential if influential else 0.0
        return allowance * influence_third(self.welfare, side.summary) / (size * size)

    def _is_large_enough(self, side: MatchedSide) -> bool:
        if side.effective_size < _FEWEST_OUTCOMES:
            return False
        if not side.summary.fourth:
            return side.effective_size >= _ENOUGH_IF_CONSTANT
        needed = _INFLUENTIAL_FOR_A_MEAN if self.welfare.is_mean else _INFLUENTIAL
        return _influential(side) >= needed


def _bets(
    sides: tuple[MatchedSide, MatchedSide], variance: float, lead: float, likely: float
) -> list[Bet]:
    """Normal likelihood ratios, for alternatives near the difference `likely`."""
    # The standard deviation of one outcome's influence, with both sides pooled.
    deviation = sqrt(variance / (1 / sides[0].effective_size + 1 / sides[1].effective_size))
    bets = []
    for rung in _LADDER.near(likely / (2 * deviation), 3):
        alternative = 2 * deviation * _LADDER.stakes[rung]
        slope = alternative / variance
        bets.append(Bet(_LADDER.log_shares[rung] + slope * (lead - alternative / 2), slope))
    return bets


def _influential(side: MatchedSide) -> float:
    """How many outcomes the variance rests on, which is the sample's size over its kurtosis.

    For rare events, that is about how many there have been.
    """
    _, _, variance, _, fourth = side.summary
    return side.effective_size * variance * (variance / fourth) if fourth else 0.0
