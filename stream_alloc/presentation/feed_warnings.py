"""Signs that the outcome feed is wrong, for `status` and the monitor."""

from collections import Counter
from collections.abc import Collection
from math import isclose

from stream_alloc.events import Status
from stream_alloc.presentation.numbers import number, percent

FEED_WARNINGS = ("one_outcome_value", "many_clipped", "many_rejected", "many_unknown_subjects")

# "Many" is at least this share of the outcomes, and at least so many of them.
_SHARE, _FEWEST = 0.05, 5
_FEWEST_ALIKE = 10


def feed_warnings(
    statuses: Collection[Status], unknown_subjects: int, *, blind: bool = False
) -> dict[str, str]:
    """A message for each kind in force. When blind, none says anything of the values.

    `unknown_subjects` counts the season's outcomes that were rejected for that reason.
    """
    cells = [cell for status in statuses for cell in status["treatments"].values()]
    totals: Counter[str] = Counter()
    for cell in cells:
        totals["counted"] += cell["counted"]
        totals["missing"] += cell["missing"] - cell.get("cut_short", 0)
        totals["clipped"] += cell.get("clipped", 0)
        totals["rejected"] += cell.get("rejected", 0)
    counted, missing, found = totals["counted"], totals["missing"], {}

    # A stand-in that differs from the one value gives a spread, and is the remedy.
    if missing > counted >= _FEWEST_ALIKE and not any(cell["variance"] for cell in cells):
        first, *others = [cell["mean"] for cell in cells if cell["mean"] is not None] or [0.0]
        if all(isclose(first, other, rel_tol=1e-12) for other in others):
            found["one_outcome_value"] = (
                f"Every reported outcome is {'the same' if blind else number(first)}, and "
                f"{percent(missing / (counted + missing))} are missing, so no treatment can win. "
                "If only events such as clicks are sent, set `missing` under [outcome] to what "
                "no event means, such as 0."
            )
    if _is_many(clipped := totals["clipped"], counted):
        found["many_clipped"] = (
            f"{'Many outcomes' if blind else _share(clipped, counted)} lay beyond the range and "
            "were clipped to it, which hides differences. Check the feed's units, or widen `range`."
        )
    if _is_many(rejected := totals["rejected"], counted + rejected):
        found["many_rejected"] = (
            f"{_share(rejected, counted + rejected)} were rejected and are not counted, which can "
            "bias the comparison. The rejections say why."
        )
    if _is_many(unknown_subjects, reported := counted + rejected + unknown_subjects):
        found["many_unknown_subjects"] = (
            f"{_share(unknown_subjects, reported)} name unknown subjects, who never arrived. Check "
            "that the feed uses the ids that were enrolled: an id can change at login."
        )
    return found


def _is_many(part: int, whole: int) -> bool:
    return part >= max(_FEWEST, _SHARE * whole)


def _share(part: int, whole: int) -> str:
    return f"{part:,} of {whole:,} outcomes ({percent(part / whole)})"
