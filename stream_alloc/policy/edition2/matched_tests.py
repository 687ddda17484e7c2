"""Tests on matched samples, which serve every welfare.

Two treatments' outcomes are weighted so that each stratum counts equally in both. A weight w ≤ 1
only raises a bet's payoff to the power w, so the exact bounds hold for the weighted moments.
"""

from collections.abc import Mapping
from functools import partial
from math import inf, sqrt
from typing import NamedTuple, cast

from stream_alloc.policy.betting import pair_wealth
from stream_alloc.policy.bounds import ConfidenceBounds
from stream_alloc.policy.edition2 import bounds, mixture
from stream_alloc.policy.edition2.comparison import Comparison, matches, pair_key
from stream_alloc.policy.edition2.mixture import Bet, Ladder
from stream_alloc.policy.edition2.state import Edition2BinState, MatchedSamples, WeightedMoments
from stream_alloc.policy.moments import Moments, Summary
from stream_alloc.policy.portable import log
from stream_alloc.policy.posterior import influence_variance
from stream_alloc.policy.verdict import Figure
from stream_alloc.policy.welfare import Linear

# The pairwise test is the sharper, and needs the limits only roughly.
_PAIRWISE_SHARE = 0.9
# Stakes are half a standardised difference. The favoured ones span 0.4 to 0.02 deviations.
_LADDER = Ladder(top=0.2, favoured=6)
FEWEST_OUTCOMES = 50
FEWEST_INFLUENTIAL = 4
_ENOUGH_IF_CONSTANT = 1000


class _Side(NamedTuple):
    summary: Summary
    score: float
    effective_size: float


class _MatchedTest(Comparison):
    def add(
        self,
        state: Edition2BinState,
        outcomes: Mapping[int, Moments],
        chances: Mapping[int, float] | None,
    ) -> None:
        for match in matches(outcomes, chances, state.references):
            if match.first in outcomes or match.second in outcomes:
                found = state.pairs.setdefault((match.first, match.second), MatchedSamples())
                samples = cast(MatchedSamples, found)
                if match.first in outcomes:
                    samples.first.add_weighted(outcomes[match.first], match.first_weight)
                if match.second in outcomes:
                    samples.second.add_weighted(outcomes[match.second], match.second_weight)

    def difference(self, state: Edition2BinState, one: int, other: int) -> float | None:
        sides = self._sides(state, one, other)
        return sides and sides[0].score - sides[1].score

    def _sides(self, state: Edition2BinState, one: int, other: int) -> tuple[_Side, _Side] | None:
        samples = cast(MatchedSamples, state.pairs[pair_key(one, other)])
        first, second = self._side(samples.first), self._side(samples.second)
        if first is None or second is None:
            return None
        return (first, second) if one < other else (second, first)

    def _side(self, moments: WeightedMoments) -> _Side | None:
        if not moments.count:
            return None
        summary = self._welfare.summarise(moments)
        score = self._welfare.score(summary)
        size = moments.count * moments.count / moments.squared_weights
        return None if score is None else _Side(summary, score, size)

    def _variance(self, sides: tuple[_Side, _Side]) -> float:
        """Of the estimated difference, by the delta method."""
        return sum(
            influence_variance(self._welfare, side.summary) / side.effective_size for side in sides
        )


class ExactTest(_MatchedTest):
    """Exact at any size, if the outcomes that are compared do not drift."""

    def interval(self, state: Edition2BinState, one: int, other: int) -> ConfidenceBounds:
        sides = self._sides(state, one, other)
        if sides is None:
            return -inf, inf
        bound = partial(bounds.lower_limit, log(2 * self._welfare.claims / self._error))
        (low, high), (other_low, other_high) = (
            self._welfare.limits(s.summary, bound) for s in sides
        )
        return low - other_high, high - other_low

    def evidence(
        self, state: Edition2BinState, winner: int, loser: int, alpha: float, margin: float
    ) -> dict[str, Figure] | None:
        welfare, sides = self._welfare, self._sides(state, winner, loser)
        if sides is None:
            return None
        lead = sides[0].score - sides[1].score + margin
        if lead <= 0 or lead * lead < 4 * self._variance(sides):  # under two standard errors
            return None
        share = 1 - _PAIRWISE_SHARE if isinstance(welfare, Linear) else 1
        bound = partial(bounds.lower_limit, log(2 * welfare.claims_for_one_end / (share * alpha)))
        low = welfare.limits(sides[0].summary, bound)[0]
        high = welfare.limits(sides[1].summary, bound)[1]
        if high < low + margin:
            return {
                "test": "limits",
                "upper_limit": welfare.in_own_units(high),
                "best_lower_limit": welfare.in_own_units(low),
            }
        if not isinstance(welfare, Linear):
            return None
        backed = welfare.sides(sides[0].summary, bound).backed
        backed = backed._replace(mean=backed.mean + margin, floor=backed.floor + margin)
        opposed = welfare.sides(sides[1].summary, bound).opposed
        wealth, needed = (
            pair_wealth(backed, opposed, low + margin, high),
            1 / (_PAIRWISE_SHARE * alpha),
        )
        if wealth < needed:
            return None
        return {"test": "pairwise", "wealth": wealth, "wealth_needed": needed}


class AsymptoticTest(_MatchedTest):
    """A normal-mixture confidence sequence (Waudby-Smith and others, 2021). It needs no range."""

    def interval(self, state: Edition2BinState, one: int, other: int) -> ConfidenceBounds:
        sides = self._sides(state, one, other)
        if sides is None or not all(map(_is_large_enough, sides)):
            return -inf, inf
        gap, level = sides[0].score - sides[1].score, log(2 / self._error)
        if not (variance := self._variance(sides)):
            return gap, gap
        bets = _bets(sides, variance, 0.0, sqrt(2 * (level + 2) * variance))
        width = -mixture.lower_limit(bets, level)
        return gap - width, gap + width

    def evidence(
        self, state: Edition2BinState, winner: int, loser: int, alpha: float, margin: float
    ) -> dict[str, Figure] | None:
        sides = self._sides(state, winner, loser)
        if sides is None or not all(map(_is_large_enough, sides)):
            return None
        lead = sides[0].score - sides[1].score + margin
        if lead <= 0 or lead * lead < 4 * (variance := self._variance(sides)):
            return None
        variance = max(variance, 1e-12 * lead * lead)
        wealth = mixture.wealth(_bets(sides, variance, lead, lead), 0.0)
        if wealth * alpha < 1:
            return None
        return {"test": "asymptotic", "wealth": wealth, "wealth_needed": 1 / alpha}


def _bets(sides: tuple[_Side, _Side], variance: float, lead: float, likely: float) -> list[Bet]:
    """Normal likelihood ratios, for alternatives near the difference `likely`."""
    # The standard deviation of one outcome's influence, with both sides pooled.
    deviation = sqrt(variance / (1 / sides[0].effective_size + 1 / sides[1].effective_size))
    bets = []
    for rung in _LADDER.near(likely / (2 * deviation), 3):
        alternative = 2 * deviation * _LADDER.stakes[rung]
        slope = alternative / variance
        bets.append(Bet(_LADDER.log_shares[rung] + slope * (lead - alternative / 2), slope))
    return bets


def _is_large_enough(side: _Side) -> bool:
    """A variance that rests on a few extreme outcomes, or on none yet, cannot be trusted."""
    summary, size = side.summary, side.effective_size
    if size < FEWEST_OUTCOMES:
        return False
    if not summary.fourth:
        return size >= _ENOUGH_IF_CONSTANT
    return size * summary.variance * (summary.variance / summary.fourth) >= FEWEST_INFLUENTIAL
