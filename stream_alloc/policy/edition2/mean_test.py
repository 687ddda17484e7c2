"""The exact test for a difference in means, whatever the common level does between batches.

Each outcome pays x = ± weight × (outcome − centre). The weights make the two treatments' stakes
cancel, so Σ E x = exposure × δ for any centre and any level, and Π(1 + λx) × exp(−λ Σ E x) is a
supermartingale. docs/proofs.md has the argument.
"""

from collections.abc import Mapping
from functools import lru_cache
from math import copysign, inf, sqrt
from typing import NamedTuple, cast

from stream_alloc.policy.betting import BoundedSample
from stream_alloc.policy.bounds import ConfidenceBounds
from stream_alloc.policy.edition2 import bounds, mixture
from stream_alloc.policy.edition2.comparison import Match, PairTest, matches, pair_key
from stream_alloc.policy.edition2.mixture import Bet, Ladder
from stream_alloc.policy.edition2.state import BetSums, Edition2BinState
from stream_alloc.policy.moments import Moments, Summary
from stream_alloc.policy.portable import log
from stream_alloc.policy.verdict import Figure
from stream_alloc.policy.welfare import WelfareFunction

# A stake of 1 could lose everything. Seven rungs reach down to a difference of 2% in a coin.
_LADDER = Ladder(top=0.9, favoured=7, rest=0.2)
_REPORTING_SHARE = 0.05  # of `error`, for limits on how often each treatment's outcomes come
LEVEL_MEMORY = 100  # the outcomes that a treatment's level remembers, beyond the latest stratum


def _tail_cost(stake: float) -> float:
    """What a bet with this stake must set aside for the terms beyond its fourth power.

    It is c such that log(1 + y) ≥ y − y²/2 + y³/3 − (1/4 + cr) y⁴ for y ≥ −r × stake, r ≤ 1.
    """
    total, power = 0.0, 1.0
    for order in range(5, 400):  # Σ stake^(k − 4) / k
        power *= stake
        total += power / order
    return total


_TAIL_COSTS = [_tail_cost(stake) for stake in _LADDER.stakes]


class _Payoffs(NamedTuple):
    """The sums of a bet on one named treatment, at the worst that reporting rates allow."""

    sum1: float
    sum2: float
    sum3: float
    sum4: float
    tail: float
    least_exposure: float
    most_exposure: float

    def bets(self, stake: float, each_side: int, exposure: float) -> list[Bet]:
        sum1, sum2, sum3, sum4, tail, _, _ = self
        half, third, quarter = sum2 / 2, sum3 / 3, sum4 / 4
        bets = []
        for rung in _LADDER.near(stake, each_side):
            s, fourth = _LADDER.stakes[rung], quarter + _TAIL_COSTS[rung] * tail
            gain = s * (sum1 - s * (half - s * (third - s * fourth)))
            bets.append(Bet(_LADDER.log_shares[rung] + gain, s * exposure))
        return bets


class MeanTest(PairTest):
    """Compares two treatments' means under the `anytime` rule, by betting on their difference."""

    reserved = _REPORTING_SHARE

    def __init__(self, welfare: WelfareFunction, error: float) -> None:
        super().__init__(welfare, error)
        self._log_inverse_alpha = log(2 / ((1 - _REPORTING_SHARE) * error))

    def add(
        self,
        state: Edition2BinState,
        outcomes: Mapping[int, Moments],
        chances: Mapping[int, float] | None,
    ) -> None:
        summaries = {each: self.welfare.summarise(found) for each, found in outcomes.items()}
        records = state.records
        for match in matches(outcomes, chances, state.references):
            one, other = records[match.first].level, records[match.second].level
            if one is None:
                one = other
            elif other is None:
                other = one
            # The first outcomes only find the centre: a poor one would cost more than they give.
            if one is not None and other is not None:
                key = match.first, match.second
                sums = state.pairs.get(key)
                if type(sums) is not BetSums:
                    sums = state.pairs[key] = BetSums()
                bet = _bet_by_chances if chances else bet_by_counts
                bet(sums, match, summaries, (one + other) / 2)
        for treatment, summary in summaries.items():
            record = records[treatment]
            earlier = min(LEVEL_MEMORY, state.moments[treatment].count - summary.size)
            level = record.level or 0.0
            pull = summary.size / (summary.size + max(0, earlier))
            record.level = min(1.0, max(0.0, level + pull * (summary.mean - level)))

    def difference(self, state: Edition2BinState, one: int, other: int) -> float | None:
        key = pair_key(one, other)
        sums = cast(BetSums, state.pairs[key])
        total, exposure = sums.sum1, sums.exposure
        if sums.chance_exposure:
            first, second = _reporting_rate(state, key[0]), _reporting_rate(state, key[1])
            total -= _given_up(sums, second / first)
            exposure += (first if first < second else second) * sums.chance_exposure
        gap = (total if one < other else -total) / exposure
        return gap if -1.0 < gap < 1.0 else copysign(1.0, gap)

    def variance(self, state: Edition2BinState, one: int, other: int) -> float:
        sums = cast(BetSums, state.pairs[pair_key(one, other)])
        exposure = sums.exposure + sums.chance_exposure
        return sums.sum2 / (exposure * exposure)

    def interval(self, state: Edition2BinState, one: int, other: int) -> ConfidenceBounds:
        sums = cast(BetSums, state.pairs[pair_key(one, other)])
        lead = abs(sums.sum1) + abs(sums.first_by_chance) + abs(sums.second_by_chance)
        # Log wealth is at most this, with any stake and against any difference.
        if lead + sums.exposure + sums.chance_exposure < self._log_inverse_alpha:
            return -1.0, 1.0
        return self._lower_limit(state, one, other), -self._lower_limit(state, other, one)

    def is_close(self, state: Edition2BinState, key: tuple[int, int]) -> bool:
        sums = cast(BetSums, state.pairs[key])
        return sums.sum1 * sums.sum1 < 4 * sums.sum2 or not sums.sum2

    def evidence(
        self, state: Edition2BinState, winner: int, loser: int, alpha: float, margin: float
    ) -> dict[str, Figure] | None:
        sums = cast(BetSums, state.pairs[pair_key(winner, loser)])
        lead = sums.sum1 if winner < loser else -sums.sum1
        lead += margin * (sums.exposure + sums.chance_exposure)
        if lead <= 0 or lead * lead < 4 * sums.sum2:  # under two standard errors
            return None
        payoffs = self._payoffs(state, winner, loser)
        stake = lead / sums.sum2 if sums.sum2 else 1.0
        exposure = payoffs.least_exposure if margin >= 0 else payoffs.most_exposure
        wealth = mixture.wealth(payoffs.bets(stake, 3, exposure), -margin)
        if wealth * alpha < 1:
            return None
        return {"test": "pairwise", "wealth": wealth, "wealth_needed": 1 / alpha}

    def _lower_limit(self, state: Edition2BinState, one: int, other: int) -> float:
        payoffs = self._payoffs(state, one, other)
        stake = sqrt(2 * (self._log_inverse_alpha + 2) / payoffs.sum2) if payoffs.sum2 else 1.0
        limit = mixture.lower_limit(payoffs.bets(stake, 2, 1.0), self._log_inverse_alpha)
        exposure = payoffs.most_exposure if limit > 0 else payoffs.least_exposure
        return max(-1.0, limit / exposure) if exposure else -1.0

    def _payoffs(self, state: Edition2BinState, backed: int, opposed: int) -> _Payoffs:
        key = pair_key(backed, opposed)
        sums = cast(BetSums, state.pairs[key])
        sign, tail = (1, sums.tail) if backed < opposed else (-1, sums.opposite_tail)
        total, least, most = sign * sums.sum1, sums.exposure, sums.exposure
        if sums.chance_exposure:
            (low1, high1), (low2, high2) = (self._reporting_limits(state, each) for each in key)
            # Limits for how much more often the second treatment is reported than the first.
            lowest = low2 / high1
            highest = high2 / low1 if low1 else inf
            total -= max(
                sign * _given_up(sums, ratio)
                for ratio in (lowest, highest, min(highest, max(lowest, 1.0)))
            )
            least += min(low1, low2) * sums.chance_exposure
            most += min(high1, high2) * sums.chance_exposure
        return _Payoffs(total, sums.sum2, sign * sums.sum3, sums.sum4, tail, least, most)

    def _reporting_limits(self, state: Edition2BinState, treatment: int) -> ConfidenceBounds:
        """Confidence limits for the share of a treatment's subjects whose outcomes come."""
        record = state.records[treatment]
        alpha = _REPORTING_SHARE * self._error / (2 * (treatment + 1) * (treatment + 2))
        return _rate_limits(record.reported_by_chance, record.compared_by_chance, alpha)


def bet_by_counts(
    sums: BetSums, match: Match, summaries: Mapping[int, Summary], centre: float
) -> None:
    """Add the payoffs of a stratum in which each treatment is weighted by the other's count."""
    sums.exposure += match.pairs / max(centre, 1 - centre)
    _add_payoffs(sums, match, summaries, centre)


def bet_on_several_by_chances(
    sums: BetSums, match: Match, summaries: Mapping[int, Summary], centre: float
) -> None:
    """Add the payoffs of subjects who had the same chances. A summary may be of no outcomes."""
    reach = max(centre, 1 - centre)
    first, second = summaries[match.first], summaries[match.second]
    sums.chance_exposure += match.pairs / reach
    sums.first_by_chance += first.size * match.first_weight * (first.mean - centre) / reach
    sums.second_by_chance += second.size * match.second_weight * (centre - second.mean) / reach
    _add_payoffs(sums, match, summaries, centre)


def _add_payoffs(
    sums: BetSums, match: Match, summaries: Mapping[int, Summary], centre: float
) -> None:
    reach = max(centre, 1 - centre)
    below, above = centre / reach, (1 - centre) / reach
    sums.outcomes += match.pairs
    for treatment, weight, adverse, favourable in (
        (match.first, match.first_weight, below, above),
        (match.second, -match.second_weight, above, below),
    ):
        size, mean, variance, third, fourth = summaries[treatment]
        gap, stake = mean - centre, weight / reach
        square = stake * stake
        fourth += gap * (4 * third + gap * (6 * variance + gap * gap))
        fourth *= size * square * square
        sums.sum1 += size * stake * gap
        sums.sum2 += size * square * (variance + gap * gap)
        sums.sum3 += size * square * stake * (third + gap * (3 * variance + gap * gap))
        sums.sum4 += fourth
        sums.tail += fourth * abs(weight) * adverse
        sums.opposite_tail += fourth * abs(weight) * favourable


def _bet_by_chances(
    sums: BetSums, match: Match, summaries: Mapping[int, Summary], centre: float
) -> None:
    """Add the payoff of one subject, who may have had neither treatment, or no outcome."""
    reach = max(centre, 1 - centre)
    sums.outcomes += match.pairs
    sums.chance_exposure += match.pairs / reach
    if match.first in summaries:
        stake, adverse = match.first_weight / reach, centre
        payoff = stake * (summaries[match.first].mean - centre)
        sums.first_by_chance += payoff
    elif match.second in summaries:
        stake, adverse = match.second_weight / reach, 1 - centre
        payoff = stake * (centre - summaries[match.second].mean)
        sums.second_by_chance += payoff
    else:
        return
    square = payoff * payoff
    fourth = square * square
    sums.sum1 += payoff
    sums.sum2 += square
    sums.sum3 += square * payoff
    sums.sum4 += fourth
    sums.tail += fourth * stake * adverse
    sums.opposite_tail += fourth * stake * (1 - adverse)


def _given_up(sums: BetSums, ratio: float) -> float:
    """What to take off `sum1`, if the second treatment is reported `ratio` times as often.

    Stakes by chances cancel only once those on the better-reported treatment are scaled down.
    """
    if ratio <= 1:
        return (1 - ratio) * sums.first_by_chance
    return (1 - 1 / ratio) * sums.second_by_chance


def _reporting_rate(state: Edition2BinState, treatment: int) -> float:
    record = state.records[treatment]
    return (record.reported_by_chance + 1) / (record.compared_by_chance + 1)


@lru_cache(maxsize=1024)
def _rate_limits(reported: int, subjects: int, alpha: float) -> ConfidenceBounds:
    if not subjects:
        return 0.0, 1.0
    rate, log_inverse_alpha = reported / subjects, -log(alpha)
    variance = rate * (1 - rate)
    low = bounds.lower_limit(log_inverse_alpha, BoundedSample(subjects, rate, variance, 0.0))
    high = -bounds.lower_limit(log_inverse_alpha, BoundedSample(subjects, -rate, variance, -1.0))
    return low, max(high, 1e-12)
