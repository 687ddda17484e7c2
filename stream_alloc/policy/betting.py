"""Always-valid statements about the mean of a bounded variable, made by betting against it.

If Z has mean m, the wealth Π(1 + λ(Z − m)) of someone who stakes λ on each outcome is a
martingale. By Ville's inequality it ever reaches 1/δ with probability at most δ. Everything here
is a lower bound on such a wealth that needs only moments. docs/method.md has the argument.
"""

from itertools import accumulate
from math import sqrt
from typing import NamedTuple

from stream_alloc.policy.portable import exp, log

# Each stake is 0.6 of the one before. The largest suit rare events, the smallest 10⁹ outcomes.
_STAKES = list(accumulate(range(25), lambda stake, _: stake * 0.6, initial=0.9 / 0.046656))
_LOG_STAKES = log(len(_STAKES))
_PAIR_STAKES = _STAKES[5:19]


class Sample(NamedTuple):
    """What is known of a sample of Z, which never lies outside [floor, ceiling]."""

    size: int
    mean: float
    variance: float
    floor: float
    ceiling: float

    def negated(self) -> "Sample":
        return Sample(self.size, -self.mean, self.variance, -self.ceiling, -self.floor)


def lower_limit(sample: Sample, level: float) -> float:
    """A number that is ever above the true mean with probability at most exp(−level)."""
    size, mean, variance, floor, _ = sample
    needed = (level + _LOG_STAKES) / size
    radius = reach = mean - floor
    for stake in _STAKES:
        if stake * radius <= needed:
            break  # no smaller stake can do better
        if stake * reach < 1:
            # The smaller root d of: stake·d − penalty·(variance + d²) = needed.
            penalty = _penalty(stake, reach)
            cost = needed + penalty * variance
            discriminant = stake * stake - 4 * penalty * cost
            if discriminant >= 0:
                radius = min(radius, 2 * cost / (stake + sqrt(discriminant)))
    return mean - radius


def upper_limit(sample: Sample, level: float) -> float:
    """A number that is ever below the true mean with probability at most exp(−level)."""
    return -lower_limit(sample.negated(), level)


def pair_evidence(leader: Sample, rival: Sample, corners: list[tuple[float, float]]) -> float:
    """The least log wealth from backing `leader` and opposing `rival` with equal stakes.

    The least is over the polygon of true means (leader's, rival's) with these corners. Log wealth
    is concave in the means, so it is least at a corner.
    """
    opposed = rival.negated()
    reach = max(max(first - leader.floor, rival.ceiling - second) for first, second in corners)
    wealths = [
        min(
            _log_wealth(leader, first, stake) + _log_wealth(opposed, -second, stake)
            for first, second in corners
        )
        for stake in _PAIR_STAKES
        if stake * reach < 1
    ]
    most = max(wealths)
    total = 0.0
    for wealth in wealths:
        total += exp(wealth - most)
    return most + log(total / len(_PAIR_STAKES))


def _log_wealth(sample: Sample, truth: float, stake: float) -> float:
    excess = sample.mean - truth
    penalty = _penalty(stake, max(0.0, truth - sample.floor))
    return sample.size * (stake * excess - penalty * (sample.variance + excess * excess))


def _penalty(stake: float, reach: float) -> float:
    """A number p such that log(1 + stake·x) ≥ stake·x − p·x² for all x ≥ −reach."""
    root = sqrt(1 - stake * reach)
    return stake * stake / (root * (1 + root))
