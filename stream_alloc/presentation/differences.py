"""Puts a difference between two treatments into words, with the outcome's label and unit."""

from collections.abc import Sequence

from stream_alloc.experiment import Experiment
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


class OutcomeWords:
    """Speaks of amounts of one experiment's outcome, using its label and unit."""

    def __init__(self, experiment: Experiment) -> None:
        self.label = experiment.outcome.label or "outcome"
        self._unit = experiment.outcome.unit
        self.heading = f"mean {self.label}" + (f" ({self._unit})" if self._unit else "")

    def amount(self, value: float) -> str:
        return f"{number(value)} {self._unit}" if self._unit else number(value)

    def change(self, difference: float) -> str:
        """Describe a difference, as in "6.9 mmHg lower"."""
        if not difference:
            return "no different"
        return f"{self.amount(abs(difference))} {'higher' if difference > 0 else 'lower'}"

    def changes(self, ends: Sequence[float]) -> str:
        """Describe an interval, as in "3 to 9 mmHg lower" or "1 mmHg lower to 2 mmHg higher"."""
        low, high = ends
        if low > 0 or high < 0:
            near, far = sorted(ends, key=abs)
            return f"{number(abs(near))} to {self.change(far)}"
        return f"{self.change(low)} to {self.change(high)}"
