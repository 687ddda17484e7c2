"""Figures as a reader would say them."""

from collections.abc import Sequence
from math import floor, log10

from stream_alloc.experiment import Experiment
from stream_alloc.study.runner import Measure
from stream_alloc.study.spread import Spread

LISTED_BINS = 50
POLICY_NAMES = {
    "design": "This design",
    "as_run": "The trial as it was run",
    "even_split": "Even split",
    "ucb1": "UCB1",
    "beta_thompson": "Beta-Thompson",
}


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "–"
    if abs(value) < 1e-4 or abs(value) >= 1e15:
        return f"{value + 0.0:.{digits}g}"
    text = f"{value:,.{max(0, digits - 1 - floor(log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def whole(value: float | None) -> str:
    return "–" if value is None else f"{round(value):,}"


def percent(share: float) -> str:
    """Never rounded to a certainty that was not seen."""
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('ch') else 's'}"


def span(spread: Spread, *, is_count: bool = False) -> str:
    return " to ".join(map(whole if is_count else number, spread.interval))


def with_error(measure: Measure) -> str:
    error = measure.standard_error
    is_exact = error is None or error <= 1e-9 * abs(measure.mean)
    return number(measure.mean) + ("" if is_exact else f" ± {number(error, 2)}")


def quoted(names: Sequence[str]) -> str:
    *others, last = (f"“{name}”" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def first_bins(count: int) -> str:
    """The note under a listing that leaves bins out."""
    if count <= LISTED_BINS:
        return ""
    return f"These are the {LISTED_BINS} largest of {count:,} bins; --json has them all."


class Scale:
    """Welfare as it is shown. Where lower is better it is negated, to read like the outcome."""

    def __init__(self, experiment: Experiment) -> None:
        kind, is_lower = experiment.welfare.kind, experiment.outcome.better == "lower"
        names = {"mean": "Mean outcome", "mean_variance": "Risk-adjusted outcome"}
        self.sign = -1 if kind == "variance" or (is_lower and kind in names) else 1
        self.name = {**names, "variance": "Variance"}.get(kind, "Welfare")
        self.label = f"{self.name} ({'lower' if self.sign < 0 else 'higher'} is better)"
        # Enough to tell outcomes such as 1e9 ± 1 apart.
        low, high = experiment.outcome.range
        self._digits = 4 + max(0, floor(log10(max(-low, high) / (high - low))))

    def show(self, welfare: float | None) -> str:
        return number(welfare and self.sign * welfare, self._digits)

    def show_interval(self, limits: Sequence[float | None] | None) -> str:
        return " to ".join(map(self.show, limits[:: self.sign])) if limits else "–"
