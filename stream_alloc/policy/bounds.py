"""Always-valid limits for the moments of an outcome U on [0, 1].

A central moment is the mean of a power of U − μ, which cannot be observed since μ is unknown. So
each function takes limits for μ and allows for the worst μ between them.
"""

from collections.abc import Callable
from typing import NamedTuple

from stream_alloc.policy.betting import BoundedSample
from stream_alloc.policy.moments import Summary

ConfidenceBounds = tuple[float, float]
# A lower limit for a sample's true mean, which is ever wrong with probability at most some α.
Bound = Callable[[BoundedSample], float]


class Sides(NamedTuple):
    """Samples of a variable and of its negative, for betting that its mean is high or low."""

    backed: BoundedSample
    opposed: BoundedSample

    def limits(self, bound: Bound) -> ConfidenceBounds:
        """Lower and upper limits for the mean. Each is ever wrong with probability at most α."""
        return bound(self.backed), -bound(self.opposed)


def mean_sides(summary: Summary) -> Sides:
    """The samples for betting on the mean of the outcome U itself."""
    size, mean, variance, third, fourth = summary
    return Sides(
        BoundedSample(size, mean, variance, 0.0, 1.0, (third, fourth)),
        BoundedSample(size, -mean, variance, -1.0, 1.0, (-third, fourth)),
    )


def quadratic_sides(summary: Summary, means: ConfidenceBounds, a: float, b: float) -> Sides:
    """The samples for betting on a·U − b·(U − μ)², whose mean is a·μ − b·σ².

    It needs a ≥ 0 and b > 0.
    """
    size, mean, variance, third, fourth = summary
    low, high = means
    miss = max(mean - low, high - mean)
    estimate = a * mean - b * variance
    spread = 0.0
    for truth in means:  # the variable's variance is convex in μ
        slope = a - 2 * b * (mean - truth)
        linear = slope * (slope * variance - 2 * b * third)
        spread = max(spread, linear + b * b * (fourth - variance * variance))
    floor = min(-b * high * high, a - b * (1 - low) * (1 - low))
    peak = min(1.0, high + a / (2 * b))
    ceiling = a * peak - b * (peak - high) * (peak - high)
    return _sides(size, (estimate - b * miss * miss, estimate), spread, (floor, ceiling), a + b / 2)


def variance_limits(summary: Summary, means: ConfidenceBounds, bound: Bound) -> ConfidenceBounds:
    """Confidence limits for the variance."""
    low, high = quadratic_sides(summary, means, 0.0, 1.0).limits(bound)
    return max(0.0, -high), min(0.25, -low)


def third_limits(summary: Summary, means: ConfidenceBounds, bound: Bound) -> ConfidenceBounds:
    """Confidence limits for the third central moment."""
    size, mean, variance, third, _ = summary
    below, above = means[1], 1 - means[0]  # how far U can be from μ
    least, most = (
        third + miss * (3 * variance + miss * miss) for miss in (mean - means[1], mean - means[0])
    )
    spread = max(below * below, above * above) * _largest_fourth(summary, means)
    ends = (-below * below * below, above * above * above)
    return _sides(size, (least, most), spread, ends, 0.25).limits(bound)


def fourth_limits(summary: Summary, means: ConfidenceBounds, bound: Bound) -> ConfidenceBounds:
    """Confidence limits for the fourth central moment."""
    size, mean, _, third, fourth = summary
    farthest = max(means[1], 1 - means[0])
    ceiling = (farthest * farthest) * (farthest * farthest)
    least = max(0.0, fourth - 4 * abs(third) * max(mean - means[0], means[1] - mean))
    most = _largest_fourth(summary, means)
    return _sides(size, (least, most), ceiling * most, (0.0, ceiling), 0.125).limits(bound)


def _largest_fourth(summary: Summary, means: ConfidenceBounds) -> float:
    """The most that the sample's mean of (U − μ)⁴ can be. It is convex in μ."""
    _, mean, variance, third, fourth = summary
    return max(
        fourth + miss * (4 * third + miss * (6 * variance + miss * miss))
        for miss in (mean - means[0], mean - means[1])
    )


def _sides(
    size: float, means: ConfidenceBounds, variance: float, ends: ConfidenceBounds, span: float
) -> Sides:
    """Stand-ins for a variable between `ends`, whose sample mean lies somewhere in `means`."""
    slack = means[1] - means[0]
    return Sides(
        BoundedSample(size, means[0], variance, ends[0] - slack, span),
        BoundedSample(size, -means[1], variance, -ends[1] - slack, span),
    )
