"""Chooses round tick marks for a page that draws its own charts."""

from collections.abc import Callable, Iterable
from math import ceil, floor, isfinite, log10
from typing import TypedDict

_MOST_STEPS = 5


class Tick(TypedDict):
    """One labelled mark on an axis."""

    value: float
    label: str


class ChartAxis(TypedDict):
    """The two ends of a chart's axis, and the marks between them."""

    low: float
    high: float
    ticks: list[Tick]


def axis(
    values: Iterable[float | None], show: Callable[[float], str], *, least_step: float = 0.0
) -> ChartAxis | None:
    """Return an axis that spans the values, or None if they are all the same.

    >>> [tick["label"] for tick in axis([-0.3, None, 7], "{:g}".format)["ticks"]]
    ['0', '2', '4', '6']
    """
    known = [each for each in values if each is not None]
    low, high = min(known, default=0.0), max(known, default=0.0)
    if not isfinite(high - low) or high - low <= max(1e-300, 1e-13 * abs(high)):
        return None
    rough = max(least_step, (high - low) / _MOST_STEPS)
    unit = 10.0 ** floor(log10(rough))
    step = next(each * unit for each in (1, 2, 5, 10) if each * unit >= rough * (1 - 1e-9))
    steps = range(ceil(low / step - 1e-9), floor(high / step + 1e-9) + 1)
    labelled = {show(n * step): n * step for n in steps}
    if len(labelled) < len(steps):  # the labels have too few digits to tell the ticks apart
        labelled = {show(low): low, show(high): high}
    ticks: list[Tick] = [{"value": value, "label": label} for label, value in labelled.items()]
    return {"low": low, "high": high, "ticks": ticks}
