"""Puts a difference between two treatments into words, with the outcome's label and unit."""

from collections.abc import Sequence

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.outcomes import RatioOutcome
from stream_alloc.experiment.views import with_primary
from stream_alloc.presentation.numbers import UNKNOWN, number


def signed(value: float | None) -> str:
    """Show a difference with its sign, even when it is positive.

    >>> signed(6.9), signed(-0.25), signed(0)
    ('+6.9', '-0.25', '0')
    """
    if value is None:
        return UNKNOWN
    return f"+{number(value)}" if value > 0 else number(value)


def signed_span(ends: Sequence[float] | None) -> str:
    return " to ".join(map(signed, ends)) if ends else UNKNOWN


def signed_percent(ratio: float | None) -> str:
    if ratio is None:
        return UNKNOWN
    text = f"{number(100 * ratio, 2)}%"
    return f"+{text}" if ratio > 0 else text


def is_rate(experiment: Experiment) -> bool:
    """Tell whether the outcome reads in per cents, as one from 0 to 1 with no unit does."""
    return experiment.outcome.range == (0, 1) and not experiment.outcome.unit


class OutcomeWords:
    """Speaks of amounts of one experiment's outcome, using its label and unit.

    A rate is given in per cents, and a difference between two rates in percentage points.
    """

    def __init__(self, experiment: Experiment, *, of_welfare: bool = False) -> None:
        """`of_welfare` speaks of the welfare score instead, which has no unit."""
        outcome = experiment.outcome
        self.label = outcome.label or outcome.name or "outcome"
        is_ratio = isinstance((experiment.outcomes or {}).get(outcome.name or ""), RatioOutcome)
        self.measure = self.label if is_ratio else f"mean {self.label}"
        if of_welfare:
            self.measure = "welfare score"
        self._unit = None if of_welfare else outcome.unit
        self._is_rate = is_rate(experiment) and not of_welfare
        self._factor = 100 if self._is_rate else 1
        self.gap_unit = "percentage points" if self._is_rate else self._unit
        self.heading = self.measure + (f" ({self._unit})" if self._unit else "")

    def amount(self, value: float) -> str:
        """Show one outcome, or a total of outcomes."""
        return _with_unit(number(value), self._unit)

    def level(self, mean: float) -> str:
        """Show a mean outcome, as in "13.1%" or "142.5 mmHg"."""
        return (
            f"{number(100 * mean)}%" if self._is_rate else _with_unit(number(mean, 4), self._unit)
        )

    def gap(self, difference: float) -> str:
        """Show a difference between two means, as in "3.1 percentage points"."""
        return _with_unit(number(self._factor * difference), self.gap_unit)

    def signed(self, difference: float | None) -> str:
        """Show a difference with no unit, for a table or an axis whose heading gives it."""
        return UNKNOWN if difference is None else signed(self._factor * difference)

    def signed_span(self, ends: Sequence[float] | None) -> str:
        return " to ".join(map(self.signed, ends)) if ends else UNKNOWN

    def with_interval(self, difference: float, ends: Sequence[float] | None) -> str:
        """Show a difference and its interval, as in "+3.1 mmHg (+1.2 to +5)"."""
        text = _with_unit(self.signed(difference), self.gap_unit)
        return f"{text} ({self.signed_span(ends)})" if ends else text

    def change(self, difference: float) -> str:
        """Describe a difference, as in "6.9 mmHg lower"."""
        if not difference:
            return "no different"
        return f"{self.gap(abs(difference))} {'higher' if difference > 0 else 'lower'}"

    def changes(self, ends: Sequence[float]) -> str:
        """Describe an interval, as in "3 to 9 mmHg lower" or "1 mmHg lower to 2 mmHg higher"."""
        low, high = ends
        if low > 0 or high < 0:
            near, far = sorted(ends, key=abs)
            return f"{number(self._factor * abs(near))} to {self.change(far)}"
        return f"{self.change(low)} to {self.change(high)}"

    def brief_changes(self, ends: Sequence[float]) -> str:
        """Describe an interval with no unit, for a sentence that has just given it."""
        low, high = (number(self._factor * abs(end)) for end in ends)
        if ends[0] >= 0:
            return f"{low} to {high} higher"
        return f"{high} to {low} lower" if ends[1] <= 0 else f"{low} lower to {high} higher"


def score_words(experiment: Experiment) -> OutcomeWords:
    """Choose the words for what ranks the treatments: the mean outcome, or else the welfare."""
    return OutcomeWords(experiment, of_welfare=experiment.welfare.kind != "mean")


def further_words(experiment: Experiment, name: str) -> OutcomeWords:
    """Choose the words for a further outcome. One that the definition lacks gets the primary's."""
    is_known = name in (experiment.outcomes or {})
    return OutcomeWords(with_primary(experiment, name if is_known else None))


def _with_unit(figure: str, unit: str | None) -> str:
    return f"{figure} {unit}" if unit else figure
