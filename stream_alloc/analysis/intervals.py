"""Large-sample intervals for a difference, which wait until they can be trusted."""

from math import isfinite, sqrt
from typing import NamedTuple

from scipy.special import ndtr, stdtrit

from stream_alloc.analysis.estimates import CannotTell, Difference, Side, Starved

FEWEST_OUTCOMES = 30
FEWEST_EFFECTIVE = 8
_PLENTY = 100  # outcomes
# The variance of a heavy-tailed outcome must rest on so many outcomes.
FEWEST_INFLUENTIAL = 5
_HEAVY_KURTOSIS = 6
_USUAL_DEVIATIONS = 3  # from the mean, within which nearly all outcomes lie
# The mixture's variance over standardised effects: it favours those of about 0.2 deviations.
_PRIOR_VARIANCE = 0.05
TOO_FEW_FOR_AN_INTERVAL = "there are too few outcomes to say how uncertain the difference is"


class Interval(NamedTuple):
    """The range in which a true difference is likely to lie."""

    low: float
    high: float

    @property
    def sign(self) -> int:
        """The side of zero on which it lies: 1 or −1, or 0 if it holds zero."""
        if self.low > 0:
            return 1
        return -1 if self.high < 0 else 0


class Uncertainty(NamedTuple):
    """A difference, with all that its intervals need."""

    value: float
    standard_error: float
    degrees_of_freedom: float
    size: float  # the outcomes of a single mean that would be as precise
    skewness: float = 0.0
    overshoot: float = 0.0
    control_share: float = 0.5  # of the variance
    was_stopped: bool = False  # by a look at the outcomes, so no look is the one planned end

    def interval(self, error: float, *, is_final: bool) -> Interval:
        """Make an interval that misses with the chance `error`: at any look, unless `is_final`."""
        is_only_look = is_final and not self.was_stopped
        multiple = self._student(error) if is_only_look else self._mixture(error)
        # The Cornish–Fisher term, which only ever widens here.
        lean = min(multiple, abs(self.skewness) * (2 * multiple * multiple + 1) / 6)
        below = (multiple + lean if self.skewness < 0 else multiple) * self.standard_error
        above = (multiple + lean if self.skewness > 0 else multiple) * self.standard_error
        return Interval(
            self.value - below - max(0.0, self.overshoot),
            self.value + above - min(0.0, self.overshoot),
        )

    def _student(self, error: float) -> float:
        return -float(stdtrit(self.degrees_of_freedom, error / 2))

    def _mixture(self, error: float) -> float:
        """The t statistic at which a normal mixture's likelihood ratio reaches 1 / `error`."""
        freedom, shrinkage = self.degrees_of_freedom, 1 / (1 + self.size * _PRIOR_VARIANCE)
        root = (error * error * shrinkage) ** (1 / (freedom + 1))
        if root <= shrinkage:
            return float("inf")
        return sqrt(freedom * (1 - root) / (root - shrinkage))


def error_at_one_look(error: float, outcomes: float, *, is_final: bool) -> float:
    """Find the level at which to make an ordinary test, so that all looks together have `error`."""
    if is_final:
        return error
    multiple = Uncertainty(0.0, 1.0, 1e9, max(1.0, outcomes / 4)).interval(error, is_final=False)
    return 2 * float(ndtr(multiple.low))


def uncertainty(difference: Difference, ends: tuple[float, float] | None) -> Uncertainty:
    """Measure how uncertain a difference is, or raise `CannotTell`.

    `ends` is the outcome's range, where this is a difference in bounded means.
    """
    treatment, control = sides = difference.treatment, difference.control
    is_thin = min(each.size for each in sides) < FEWEST_EFFECTIVE - 1e-9
    if is_thin and difference.outcomes >= _PLENTY:
        raise Starved
    if is_thin or difference.outcomes < FEWEST_OUTCOMES:
        raise CannotTell(TOO_FEW_FOR_AN_INTERVAL)
    variances = _variance(treatment, control, ends), _variance(control, treatment, ends)
    variance = sum(variances) + difference.between_bins
    if not (variance and isfinite(variance)):
        raise CannotTell(
            "the outcomes do not vary, or are too large, so the uncertainty cannot be measured"
        )
    # Satterthwaite's degrees of freedom.
    shares = [each / variance for each in variances]
    freedom = 1 / sum(s * s / _freedom(side) for s, side in zip(shares, sides, strict=True))
    return Uncertainty(
        difference.value,
        sqrt(variance),
        min(freedom, difference.outcomes),
        1 / (1 / treatment.size + 1 / control.size),
        (treatment.third - control.third) / variance**1.5,
        difference.overshoot,
        shares[1],
    )


def ratio_interval(difference: Difference, interval: Interval) -> Interval | None:
    """Fieller's limits for the difference over the control's mean, as sure as `interval`."""
    treatment, control = difference.treatment, difference.control
    variance = treatment.variance + control.variance
    share, base = control.variance / variance if variance else 0.5, control.value
    ends = []
    for sign, reach in zip((-1, 1), (end - difference.value for end in interval), strict=True):
        of_control, of_treatment = share * reach * reach, (1 - share) * reach * reach
        if (scale := base * base - of_control) <= 0:
            return None
        root = sqrt(of_control * treatment.value**2 + of_treatment * scale)
        ends.append((treatment.value * base + sign * root) / scale - 1)
    return Interval(*ends)


def _influential(side: Side) -> float:
    """The number of outcomes that the variance rests on: for a rare event, how many were seen."""
    return side.variance * (side.variance / side.fourth) if side.fourth else 0.0


def _rests_on_few(side: Side) -> bool:
    return _influential(side) < min(FEWEST_INFLUENTIAL, side.size_by_fourth / _HEAVY_KURTOSIS)


def _range_seen(side: Side, other: Side) -> tuple[float, float]:
    """Let one side's outcomes stand in for a range, where the other's few odd ones lie within."""
    spread = _USUAL_DEVIATIONS * sqrt(side.variance * side.size)
    odd_distance = other.size * sqrt(other.fourth / other.variance) if other.variance else 0.0
    if _rests_on_few(side) or odd_distance > abs(side.value - other.value) + spread:
        raise CannotTell("too few outcomes differ from the rest to measure the uncertainty")
    return side.value - spread, side.value + spread


def _variance(side: Side, other: Side, ends: tuple[float, float] | None) -> float:
    """Find a side's variance, allowing for a small sample that has not met a long tail yet."""
    variance, influential = side.cautious_variance, _influential(side)
    if other.fourth:  # so it borrows the other's spread, if it would have met few such outcomes
        expected = side.size * _influential(other) / other.size_by_fourth
        doubt = min(1.0, max(0.0, 2 - expected / FEWEST_INFLUENTIAL))
        variance += doubt * max(0.0, other.variance * other.size / side.size - variance)
    if _rests_on_few(side):
        ends = ends or _range_seen(other, side)
        # As if one more outcome had come from the far end of the range.
        reach = max(side.value - ends[0], ends[1] - side.value) / side.size
        variance += (1 - influential / FEWEST_INFLUENTIAL) * reach * reach
    return variance


def _freedom(side: Side) -> float:
    """Find the degrees of freedom of a side's variance. Heavy tails make them fewer."""
    excess = 1 / (_influential(side) or side.size) - 1 / side.size_by_fourth
    return min(side.size - 1, max(2.0, 2 / excess)) if excess > 0 else side.size - 1
