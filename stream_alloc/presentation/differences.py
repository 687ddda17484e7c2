"""A difference between two treatments, in the outcome's label and unit."""

from collections.abc import Sequence

from stream_alloc.experiment import Experiment
from stream_alloc.presentation.numbers import UNKNOWN, number


def signed(value: float | None) -> str:
    """With its sign always shown.

    >>> signed(6.9), signed(-0.25), signed(0)
    ('+6.9', '-0.25', '0')
    """
    return UNKNOWN if value is None else "+" * (value > 0) + number(value)


def signed_span(ends: Sequence[float] | None) -> str:
    return " to ".join(map(signed, ends)) if ends else UNKNOWN


def signed_percent(ratio: float | None) -> str:
    return UNKNOWN if ratio is None else f"{'+' * (ratio > 0)}{number(100 * ratio, 2)}%"


class OutcomeWords:
    def __init__(self, experiment: Experiment) -> None:
        self.label = experiment.outcome.label or "outcome"
        self._unit = experiment.outcome.unit
        self.heading = f"mean {self.label}" + (f" ({self._unit})" if self._unit else "")

    def amount(self, value: float) -> str:
        return f"{number(value)} {self._unit}" if self._unit else number(value)

    def change(self, difference: float) -> str:
        """Such as "6.9 mmHg lower"."""
        if not difference:
            return "no different"
        return f"{self.amount(abs(difference))} {'higher' if difference > 0 else 'lower'}"

    def changes(self, ends: Sequence[float]) -> str:
        """Such as "3.4 to 10.5 mmHg lower", or "1 mmHg lower to 2 mmHg higher"."""
        low, high = ends
        if low > 0 or high < 0:
            near, far = sorted(ends, key=abs)
            return f"{number(abs(near))} to {self.change(far)}"
        return f"{self.change(low)} to {self.change(high)}"
