"""The welfare functions.

Rules see outcomes on [0, 1], where 1 is the best, and welfare as a score on that scale. A score
differs from the welfare in own units by a positive factor and a shift, so both rank alike.
"""

from abc import ABC, abstractmethod
from math import inf, sqrt

from stream_alloc.experiment.outcomes import Outcome
from stream_alloc.policy.bounds import (
    Bound,
    ConfidenceBounds,
    Sides,
    mean_sides,
    quadratic_sides,
    variance_limits,
)
from stream_alloc.policy.moments import BaseMoments, Summary


class WelfareFunction(ABC):
    """Scores a treatment by its outcomes' moments, so that treatments can be ranked."""

    claims: int  # how many one-sided statements `limits` rests on
    lipschitz: float  # the score's constant, in the ℓ1 norm of the moments on [0, 1]
    scale = 1.0  # own units = shift + scale × score
    shift = 0.0
    is_mean = False

    def __init__(self, outcome: Outcome) -> None:
        low, high = outcome.range if outcome.is_bounded else (0.0, 1.0)
        self.width = high - low
        self.sign, self.worst = (1, low) if outcome.better == "higher" else (-1, high)

    @property
    def claims_for_one_end(self) -> int:
        """How many of the `claims` the lower limit alone rests on, or the upper."""
        return self.claims

    def summarise(self, moments: BaseMoments) -> Summary:
        """Summarise outcomes on the [0, 1] scale, where 1 is the best."""
        return moments.summary(self.worst, self.sign * self.width)

    def in_own_units(self, score: float) -> float:
        return self.shift + self.scale * score

    @property
    def widest_gap(self) -> float:
        """The most by which two scores can differ."""
        return 1.53 * self.lipschitz  # the four moments' ranges are 1, 1/4, 0.193 and 1/12

    def slopes(self, summary: Summary) -> tuple[float, float] | None:
        """How the score responds to small changes: (a, b) such that it moves like a·μ − b·σ².

        It is None for a welfare that cannot be put so.
        """
        return None

    @abstractmethod
    def score(self, summary: Summary) -> float | None:
        """The welfare on the [0, 1] scale, or None if it has no finite value here."""

    @abstractmethod
    def limits(self, summary: Summary, bound: Bound) -> ConfidenceBounds:
        """Limits that ever miss the true score with probability at most claims × α."""


class Linear(WelfareFunction):
    """The mean, mean-variance and variance welfares, which all have the form a·μ − b·σ²."""

    def __init__(self, outcome: Outcome, a: float, b: float) -> None:
        """Weigh the mean by `a`, which is 0 or 1, and the variance by `b`, in own units."""
        super().__init__(outcome)
        self.scale = self.width if a else self.width * self.width
        self.shift = a * self.sign * self.worst
        self.a = a
        self.b = b * self.width if a else b
        self.lipschitz = max(self.a, self.b)
        self.claims = 4 if self.b else 2
        self.is_mean = not self.b

    @property
    def widest_gap(self) -> float:
        return self.a + self.b / 4

    def slopes(self, summary: Summary) -> tuple[float, float]:
        return self.a, self.b

    def score(self, summary: Summary) -> float:
        return self.a * summary.mean - self.b * summary.variance

    def limits(self, summary: Summary, bound: Bound) -> ConfidenceBounds:
        low, high = self.sides(summary, bound).limits(bound)
        return max(low, 0 - self.b / 4), min(high, self.a)

    @property
    def claims_for_one_end(self) -> int:
        return 3 if self.b else 1

    def sides(self, summary: Summary, bound: Bound) -> Sides:
        """The samples for betting on the score, as the mean of a variable that each subject has."""
        sides = mean_sides(summary)
        return quadratic_sides(summary, sides.limits(bound), self.a, self.b) if self.b else sides


class _Ratio(WelfareFunction):
    """A welfare that is monotone in the mean and in the variance, each with the other fixed."""

    claims = 4
    claims_for_one_end = 3  # the true welfare moves only one way with the variance

    def __init__(self, outcome: Outcome, min_variance: float) -> None:
        super().__init__(outcome)
        self._lowest = self.worst / self.width  # a ratio depends on where zero is
        self._min_variance = min_variance / (self.width * self.width)

    def score(self, summary: Summary) -> float:
        return self._at(summary.mean, summary.variance)

    def limits(self, summary: Summary, bound: Bound) -> ConfidenceBounds:
        means = mean_sides(summary).limits(bound)
        variances = variance_limits(summary, means, bound)
        corners = [self._at(mean, variance) for mean in means for variance in variances]
        return min(corners), max(corners)

    def slopes(self, summary: Summary) -> tuple[float, float]:
        mean, variance = summary.mean, summary.variance
        here, step = self._at(mean, variance), 1e-6 * max(variance, 1e-100)
        nudge = 1e-6 * sqrt(max(variance, self._min_variance, 1e-100))
        return (
            (self._at(mean + nudge, variance) - here) / nudge,
            (here - self._at(mean, variance + step)) / step,
        )

    def _at(self, mean: float, variance: float) -> float:
        return self._ratio(self._lowest + mean, sqrt(max(variance, self._min_variance)))

    @abstractmethod
    def _ratio(self, mean: float, deviation: float) -> float: ...


class Sharpe(_Ratio):
    """The Sharpe ratio μ/σ, where a variance below its floor counts as the floor."""

    def __init__(self, outcome: Outcome, min_variance: float) -> None:
        super().__init__(outcome, min_variance)
        largest_mean = max(-self._lowest, self._lowest + 1)
        self.lipschitz = max(1, largest_mean / (2 * self._min_variance)) / sqrt(self._min_variance)

    def _ratio(self, mean: float, deviation: float) -> float:
        return mean / deviation


class CoefficientOfVariation(_Ratio):
    """The negated coefficient of variation, −σ/μ.

    A mean or a variance below its floor counts as the floor.
    """

    def __init__(self, outcome: Outcome, min_mean: float, min_variance: float) -> None:
        super().__init__(outcome, min_variance)
        least = self._min_mean = max(min_mean / self.width, self._lowest)
        in_variance = 1 / (2 * sqrt(self._min_variance) * least) if min_variance else inf
        self.lipschitz = max(1 / (least * least), in_variance)

    def _ratio(self, mean: float, deviation: float) -> float:
        return -deviation / max(mean, self._min_mean)
