"""Lays out the published trend as two charts: the differences, and who was given what."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

from stream_alloc.analysis.published import AllocationPoint, DifferencePoint, Trend
from stream_alloc.presentation.axis import axis
from stream_alloc.presentation.differences import OutcomeWords
from stream_alloc.presentation.numbers import percent, whole

_MOST_LINES = 6

_Bar = dict[str, float]


def trend_charts(
    trend: Trend | None, treatments: Sequence[str], ranked: Sequence[str], words: OutcomeWords
) -> dict[str, Any]:
    """Make the `history` of `/state`. Only the first few treatments of `ranked` get a line."""
    points = trend["differences"] if trend else []
    allocation = trend["allocation"] if trend else []
    lines = {
        name: [_bar_at(point, name) for point in points]
        for name in treatments
        if name in ranked[:_MOST_LINES]
    }
    batches = [point["batch"] for point in points]
    all_batches = [*batches, *(point["batch"] for point in allocation)]
    note = ""
    if len(ranked) > _MOST_LINES:
        note = f"only the {_MOST_LINES} most promising treatments have a line"
    return {
        "batches": batches,
        "time_axis": axis(all_batches, whole, least_step=1),
        "differences": [{"treatment": name, "bars": bars} for name, bars in lines.items()],
        "difference_axis": axis(_worth_seeing(lines.values()), words.signed),
        "allocation": list(_shares(allocation, treatments)),
        "share_axis": axis([0, 1], percent),
        "note": note,
    }


def bar_of(difference: float | None, interval: Sequence[float] | None) -> _Bar | None:
    """Give a difference and its interval in the form that the page draws, if both are known."""
    if difference is None or interval is None:
        return None
    low, high = interval
    return {"point": difference, "low": low, "high": high}


def _bar_at(point: DifferencePoint, treatment: str) -> _Bar | None:
    figures = point["differences"].get(treatment)
    return bar_of(figures["difference"], figures["interval"]) if figures else None


def _shares(points: list[AllocationPoint], treatments: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Give each treatment's share of the subjects who came between one point and the next."""
    for earlier, later in pairwise(points):
        before, after = earlier["assigned"], later["assigned"]
        new = [max(0, after.get(name, 0) - before.get(name, 0)) for name in treatments]
        if subjects := sum(new):
            shares = [round(count / subjects, 4) for count in new]
            yield {"after": earlier["batch"], "to": later["batch"], "shares": shares}


def _worth_seeing(lines: Iterable[list[_Bar | None]]) -> Iterator[float]:
    """List what the axis must span. The earliest intervals are left out, as they dwarf the rest."""
    yield 0.0
    for line in lines:
        bars = [bar for bar in line if bar]
        yield from (bar["point"] for bar in bars)
        for bar in bars[len(bars) // 5 :]:
            yield from bar.values()
