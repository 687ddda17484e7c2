"""Rounds and formats numbers for people to read."""

from collections.abc import Sequence
from math import floor, log10
from typing import Protocol

UNKNOWN = "–"
_TIME_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))


class Estimated(Protocol):
    """Anything that has a mean and a standard error to show."""

    @property
    def mean(self) -> float: ...

    @property
    def standard_error(self) -> float | None: ...


def number(value: float | None, digits: int = 3) -> str:
    """Round to so many significant digits, but keep every digit before the decimal point.

    >>> number(0.012345), number(12345.6), number(None)
    ('0.0123', '12,346', '–')
    """
    if value is None:
        return UNKNOWN
    if abs(value) < 1e-4 or abs(value) >= 1e15:
        return f"{value + 0.0:.{digits}g}"
    text = f"{value:,.{max(0, digits - 1 - floor(log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def whole(value: float | None) -> str:
    return UNKNOWN if value is None else f"{round(value):,}"


def percent(share: float) -> str:
    """Show a share as a whole percentage, without ever rounding it to 0% or 100%."""
    if 0 < share < 0.01:
        return "<1%"
    if 0.99 < share < 1:
        return ">99%"
    return f"{share:.0%}"


def span(ends: Sequence[float], *, is_count: bool = False) -> str:
    return " to ".join(map(whole if is_count else number, ends))


def with_error(measure: Estimated) -> str:
    error = measure.standard_error
    is_exact = error is None or error <= 1e-9 * abs(measure.mean)
    return number(measure.mean) + ("" if is_exact else f" ± {number(error, 2)}")


def duration(seconds: float) -> str:
    for unit, length in _TIME_UNITS:
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"
