"""Tests on matched samples, which serve every welfare.

Two treatments' outcomes are weighted so that each stratum counts equally in both. A weight w ≤ 1
only raises a bet's payoff to the power w, so the exact bounds hold for the weighted moments.
"""

from collections.abc import Mapping
from functools import partial
from math import inf
from typing import NamedTuple, cast

from msgspec.structs import astuple

from stream_alloc.policy import betting
from stream_alloc.policy.betting import pair_wealth
from stream_alloc.policy.bounds import ConfidenceBounds
from stream_alloc.policy.edition2 import bounds
from stream_alloc.policy.edition2.comparison import PairTest, matches, pair_key
from stream_alloc.policy.edition2.state import Edition2BinState, MatchedSamples, WeightedMoments
from stream_alloc.policy.moments import Moments, Summary
from stream_alloc.policy.portable import log
from stream_alloc.policy.posterior import influence_variance
from stream_alloc.policy.verdict import Figure
from stream_alloc.policy.welfare import Linear, WelfareFunction

# The pairwise test is the sharper, and needs the limits only roughly.
_PAIRWISE_SHARE = 0.9
_MOST_KNOWN = 2000


class MatchedSide(NamedTuple):
    """One treatment's half of a matched sample."""

    summary: Summary
    score: float
    effective_size: float


class MatchedTest(PairTest):
    """Keeps a matched sample for each pair of treatments, for its subclasses to test."""

    def __init__(self, welfare: WelfareFunction, error: float) -> None:
        super().__init__(welfare, error)
        self._least_squared_z = 4.0  # below it, no test is worth making
        self._known: dict[tuple[float, ...], MatchedSide] = {}

    def add(
        self,
        state: Edition2BinState,
        outcomes: Mapping[int, Moments],
        chances: Mapping[int, float] | None,
    ) -> None:
        for match in matches(outcomes, chances, state.references):
            if match.first in outcomes or match.second in outcomes:
                key = match.first, match.second
                found = state.pairs.get(key)
                if found is None:
                    found = state.pairs[key] = MatchedSamples()
                samples = cast(MatchedSamples, found)
                if match.first in outcomes:
                    samples.first.add_weighted(outcomes[match.first], match.first_weight)
                if match.second in outcomes:
                    samples.second.add_weighted(outcomes[match.second], match.second_weight)

    def difference(self, state: Edition2BinState, one: int, other: int) -> float | None:
        sides = self._sides(state, one, other)
        return None if sides is None else sides[0].score - sides[1].score

    def variance(self, state: Edition2BinState, one: int, other: int) -> float:
        sides = self._sides(state, one, other)
        return self._variance(sides) if sides else inf

    def is_close(self, state: Edition2BinState, key: tuple[int, int]) -> bool:
        if (sides := self._sides(state, *key)) is None:
            return True
        gap = sides[0].score - sides[1].score
        left = gap * gap / self._least_squared_z - self._variance_of(sides[0])
        return left < 0 or left < self._variance_of(sides[1])

    def _sides(
        self, state: Edition2BinState, one: int, other: int
    ) -> tuple[MatchedSide, MatchedSide] | None:
        samples = cast(MatchedSamples, state.pairs[pair_key(one, other)])
        first, second = self._side(samples.first), self._side(samples.second)
        if first is None or second is None:
            return None
        return (first, second) if one < other else (second, first)

    def _side(self, moments: WeightedMoments) -> MatchedSide | None:
        if not moments.count:
            return None
        key = astuple(moments)
        side = self._known.get(key)  # remembered, since a boundary asks for each several times
        if side is None:
            summary = self.welfare.summarise(moments)
            if (score := self.welfare.score(summary)) is None:
                return None
            if len(self._known) >= _MOST_KNOWN:
                self._known.clear()
            size = moments.count * moments.count / moments.squared_weights
            side = self._known[key] = MatchedSide(summary, score, size)
        return side

    def _variance(self, sides: tuple[MatchedSide, MatchedSide]) -> float:
        """The variance of the estimated difference, by the delta method."""
        return self._variance_of(sides[0]) + self._variance_of(sides[1])

    def _variance_of(self, side: MatchedSide) -> float:
        return influence_variance(self.welfare, side.summary) / side.effective_size


class ExactTest(MatchedTest):
    """Compares two treatments under the `anytime` rule, for any welfare but the mean.

    It is exact at any size, if the outcomes that are compared do not drift.
    """

    def __init__(self, welfare: WelfareFunction, error: float) -> None:
        super().__init__(welfare, error)
        if not isinstance(welfare, Linear):
            self.is_by_limits = True
            self._least_squared_z = 9.0  # its two sets of limits must not even touch
        self._log_inverse_alpha = log(2 * welfare.claims / error)

    def interval(self, state: Edition2BinState, one: int, other: int) -> ConfidenceBounds:
        sides = self._sides(state, one, other)
        if sides is None:
            return -inf, inf
        module = betting if bounds.is_costly(self.welfare, len(state.records)) else bounds
        bound = partial(module.lower_limit, self._log_inverse_alpha)
        (low, high), (other_low, other_high) = (
            self.welfare.limits(s.summary, bound) for s in sides
        )
        return low - other_high, high - other_low

    def evidence(
        self, state: Edition2BinState, winner: int, loser: int, alpha: float, margin: float
    ) -> dict[str, Figure] | None:
        welfare, sides = self.welfare, self._sides(state, winner, loser)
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
        wealth = pair_wealth(backed, opposed, low + margin, high)
        needed = 1 / (_PAIRWISE_SHARE * alpha)
        if wealth < needed:
            return None
        return {"test": "pairwise", "wealth": wealth, "wealth_needed": needed}
