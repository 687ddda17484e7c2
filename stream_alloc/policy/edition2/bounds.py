"""A confidence bound that is also sharp in small samples."""

from bisect import bisect_left
from math import sqrt

from stream_alloc.policy import betting
from stream_alloc.policy.betting import LIMIT_STAKES, LOG_LIMIT_STAKES, BoundedSample, penalty_for
from stream_alloc.policy.edition2 import mixture
from stream_alloc.policy.edition2.comparison import ALL_PAIRS_UP_TO
from stream_alloc.policy.edition2.mixture import Bet
from stream_alloc.policy.welfare import Linear, WelfareFunction

_HALVINGS = 6


def lower_limit(
    log_inverse_alpha: float, sample: BoundedSample, *, adds_stakes: bool = True
) -> float:
    """A lower limit for the true mean: `betting.lower_limit`, raised where its bets prove more.

    Adding stakes narrows a large sample's interval by a few percent, and doubles the cost.
    """
    limit = betting.lower_limit(log_inverse_alpha, sample)
    reach = sample.mean - sample.floor
    if reach < 1e-12 * sample.span:
        return limit
    if limit - sample.floor < 0.8 * reach:
        return max(limit, _by_two_values(log_inverse_alpha, sample, limit))
    if adds_stakes:
        return max(limit, _by_several_stakes(log_inverse_alpha, sample, limit))
    return limit


def is_costly(welfare: WelfareFunction, treatments: int) -> bool:
    """Whether statuses forgo the sharper bounds, as a ratio's do among many treatments."""
    return treatments > ALL_PAIRS_UP_TO and not isinstance(welfare, Linear)


def _by_several_stakes(log_inverse_alpha: float, sample: BoundedSample, limit: float) -> float:
    """Improve on `limit`, which rests on one stake, by adding the wealth of those near it."""
    size, mean, variance, floor, span, _ = sample
    margin = mean - limit
    second = variance + margin * margin  # its most, for any true mean above `limit`
    near = bisect_left(LIMIT_STAKES, span * margin / second) if second else 0
    bets = [
        Bet(-size * penalty_for(stake, mean - floor) * second - LOG_LIMIT_STAKES, size * stake)
        for rung in LIMIT_STAKES[max(0, near - 2) : near + 2]
        if (stake := rung / span) * (mean - floor) < 1
    ]
    return mean + mixture.lower_limit(bets, log_inverse_alpha) if bets else limit


def _by_two_values(log_inverse_alpha: float, sample: BoundedSample, limit: float) -> float:
    """Improve on `limit` in a small sample, by searching for the highest mean that bets refute.

    Given a mean and a variance, a bet's log wealth is least for a sample of two values, one of them
    the floor. That is exact for a binary outcome.
    """
    mean = sample.mean - sample.floor
    proved, unproved = limit - sample.floor, mean
    top = mean + sample.variance / mean
    share, needed = mean / top, (log_inverse_alpha + LOG_LIMIT_STAKES) / sample.size
    for _ in range(_HALVINGS):
        truth = (proved + unproved) / 2
        best = (mean - truth) / (truth * (top - truth))  # Kelly's stake, which is at most 1 / truth
        rung = bisect_left(LIMIT_STAKES, 0.999 * best * sample.span) - 1
        stake = LIMIT_STAKES[rung] / sample.span if rung >= 0 else 0.0
        gain, loss = stake * (top - truth), stake * truth
        # log(1 + y) ≥ 2y / (2 + y) for y ≥ 0, and log(1 − y) ≥ −y / √(1 − y).
        if share * 2 * gain / (2 + gain) - (1 - share) * loss / sqrt(1 - loss) >= needed:
            proved = truth
        else:
            unproved = truth
    return sample.floor + proved
