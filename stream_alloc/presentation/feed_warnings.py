"""Spots signs that outcomes are being sent wrongly, for `status` and the monitor."""

from collections import Counter
from collections.abc import Collection
from math import isclose

from stream_alloc.events import Status, TreatmentStatus
from stream_alloc.presentation.numbers import number, percent

FEED_WARNINGS = ("one_outcome_value", "many_clipped", "many_rejected", "many_unknown_subjects")

# "Many" is at least this share of the outcomes, and at least so many of them.
_SHARE, _FEWEST = 0.05, 5
_FEWEST_ALIKE = 10


def feed_warnings(
    statuses: Collection[Status], unknown_subjects: int, *, blind: bool = False
) -> dict[str, str]:
    """Return a message for each kind of warning that applies. `blind` keeps values out of them.

    `unknown_subjects` counts the season's outcomes that were rejected for that reason.
    """
    cells = [cell for status in statuses for cell in status["treatments"].values()]
    totals: Counter[str] = Counter()
    for cell in cells:
        totals["counted"] += cell["counted"]
        totals["missing"] += cell["missing"] - cell.get("cut_short", 0)
        totals["clipped"] += cell.get("clipped", 0)
        totals["rejected"] += cell.get("rejected", 0)
    counted, missing = totals["counted"], totals["missing"]
    clipped, rejected = totals["clipped"], totals["rejected"]
    reported = counted + rejected + unknown_subjects
    found = {}

    value = _only_value(cells)
    if value is not None and missing > counted >= _FEWEST_ALIKE:
        found["one_outcome_value"] = (
            f"Every reported outcome is {'the same' if blind else number(value)}, and "
            f"{percent(missing / (counted + missing))} of outcomes are missing, so no treatment "
            "can win. If you send an outcome only when something happens, such as a click, set "
            "`missing` under [outcome] to the value that means it did not happen, such as 0."
        )
    if _is_many(clipped, counted):
        found["many_clipped"] = (
            f"{'Many outcomes' if blind else _share(clipped, counted)} were outside the range in "
            "the experiment file, and each was counted as the nearest end of that range. This "
            "can hide differences between treatments. Check that outcomes are sent in the right "
            "units, or widen `range` under [outcome]."
        )
    if _is_many(rejected, counted + rejected):
        found["many_rejected"] = (
            f"{_share(rejected, counted + rejected)} were rejected and are not counted, which can "
            "bias the comparison. Each rejection has a message that says what was wrong."
        )
    if _is_many(unknown_subjects, reported):
        found["many_unknown_subjects"] = (
            f"{_share(unknown_subjects, reported)} are for subjects who were never enrolled. Check "
            "that each outcome carries the id that its subject was enrolled with. For example, a "
            "visitor's id can change at login."
        )
    return found


def _only_value(cells: list[TreatmentStatus]) -> float | None:
    """Return the value that every counted outcome has, or None if they differ.

    A stand-in for missing outcomes makes them differ, so setting one ends the warning.
    """
    if any(cell["variance"] for cell in cells):
        return None
    first, *others = [cell["mean"] for cell in cells if cell["mean"] is not None] or [0.0]
    return first if all(isclose(first, other, rel_tol=1e-12) for other in others) else None


def _is_many(part: int, whole: int) -> bool:
    return part >= max(_FEWEST, _SHARE * whole)


def _share(part: int, whole: int) -> str:
    return f"{part:,} of {whole:,} outcomes ({percent(part / whole)})"
