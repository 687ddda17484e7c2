"""Shows welfare, the score that ranks treatments, in the way that people read the outcome."""

from collections.abc import Sequence
from math import floor, log10

from stream_alloc.events import TreatmentStatus
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.differences import is_rate, score_words
from stream_alloc.presentation.numbers import UNKNOWN, number


class Scale:
    """Turns the welfare in events into figures with the outcome's own sign, label and unit.

    In events a higher welfare is always better, so a blood pressure of 142 is −142. Where lower
    is better, this class takes the minus sign off again. It shows a rate in per cents.
    """

    def __init__(self, experiment: Experiment) -> None:
        kind, is_lower = experiment.welfare.kind, experiment.outcome.better == "lower"
        names = {"mean": "Mean outcome", "mean_variance": "Risk-adjusted outcome"}
        self.sign = -1 if kind == "variance" or (is_lower and kind in names) else 1
        self.name = {**names, "variance": "Variance"}.get(kind, "Welfare score")
        outcome = experiment.outcome
        if outcome.label:
            self.name = self.name.replace("outcome", outcome.label)
        if outcome.unit and kind in names:
            self.name += f" in {outcome.unit}"
        self.label = f"{self.name} ({'lower' if self.sign < 0 else 'higher'} is better)"
        self._is_rate = kind == "mean" and is_rate(experiment)
        self.gaps = score_words(experiment)
        # Enough to tell outcomes such as 1e9 ± 1 apart.
        low, high = experiment.outcome.range
        self._digits = 4 + max(0, floor(log10(max(-low, high) / (high - low))))

    def signed(self, welfare: float | None) -> float | None:
        if not welfare:  # None stays None, and 0 does not become −0
            return welfare
        return self.sign * welfare

    def signed_interval(self, ends: Sequence[float | None] | None) -> list[float | None]:
        """Return an interval's two ends as they are shown, the lower one first."""
        return [self.signed(end) for end in (ends or [None, None])[:: self.sign]]

    def show(self, welfare: float | None) -> str:
        return self.show_signed(self.signed(welfare))

    def show_signed(self, value: float | None) -> str:
        if self._is_rate and value is not None:
            return self.gaps.level(value)
        return number(value, self._digits)

    def show_difference(self, cell: TreatmentStatus) -> str:
        """Show a treatment's difference from the control, with its interval if it has one."""
        difference, ends = self.signed(cell.get("difference")), cell.get("difference_interval")
        if ends:
            ends = [self.sign * end for end in ends[:: self.sign]]
        return UNKNOWN if difference is None else self.gaps.with_interval(difference, ends)

    def show_interval(self, ends: Sequence[float | None] | None) -> str:
        return " to ".join(map(self.show, ends[:: self.sign])) if ends else UNKNOWN
