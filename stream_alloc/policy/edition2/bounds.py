"""A confidence bound that is also sharp in small samples."""

from bisect import bisect_left
from math import sqrt

from stream_alloc.policy import betting
from stream_alloc.policy.betting import LIMIT_STAKES, LOG_LIMIT_STAKES, Sample

_HALVINGS = 6


def lower_limit(log_inverse_alpha: float, sample: Sample) -> float:
    """`betting.lower_limit`, raised where the same bets prove more.

    Given a mean and a variance, a bet's log wealth is least for the sample that has only two
    values, one of them the floor. That is exact for a binary outcome.
    """
    limit = betting.lower_limit(log_inverse_alpha, sample)
    mean = sample.mean - sample.floor
    proved, unproved = limit - sample.floor, mean
    if proved >= 0.8 * mean or mean < 1e-12 * sample.span:  # there is little to gain
        return limit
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
    return max(limit, sample.floor + proved)
