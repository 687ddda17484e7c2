"""Picks the figures to quote from the results, so that every page quotes the same ones."""

from stream_alloc.analysis.shapes import Comparison, Figures, Results
from stream_alloc.presentation.differences import OutcomeWords
from stream_alloc.presentation.numbers import UNKNOWN
from stream_alloc.presentation.words import plural

_VERDICTS = {"better": "clearly better", "worse": "clearly worse", None: "no clear difference"}


def overall(results: Results, outcome: str | None = None) -> list[Comparison]:
    """Pick each treatment's comparison with the control over all subjects, the best first.

    It is on the primary outcome, unless another is named.
    """
    every = results["outcomes"][outcome]["comparisons"] if outcome else results["comparisons"]
    places = {name: place for place, name in enumerate(results["ranking"])}
    rows = [row for row in every if row["kind"] == "all"]
    return sorted(rows, key=lambda row: places.get(row["treatment"], len(places)))


def telling_contrasts(results: Results) -> list[Comparison]:
    """Pick the leader's comparisons, unless they only repeat those with the control."""
    rows = results["contrasts"]
    return rows if len(rows) > 1 and rows[0]["treatment"] != results["control"] else []


def decisive(row: Comparison) -> Figures:
    """Pick the figures that the verdict rests on: the welfare's, if that weighs risk."""
    return row.get("welfare", row)


def interval_of(figures: Figures) -> list[float] | None:
    """Pick the interval to quote: the final one if there is one, since it is narrower."""
    return figures["final_interval"] or figures["interval"]


def confidence(results: Results) -> str:
    return f"{100 * results['confidence']:.10g}%"


def with_interval(figures: Figures, words: OutcomeWords) -> str:
    """Show a difference and its interval for a table, whose heading gives the unit."""
    ends = interval_of(figures)
    return f"{words.signed(figures['difference'])} ({words.signed_span(ends)})" if ends else UNKNOWN


def verdict_of(row: Comparison) -> str:
    is_known = row["verdict"] or interval_of(decisive(row))
    return _VERDICTS[row["verdict"]] if is_known else "cannot tell"


def means_of(row: Comparison, words: OutcomeWords) -> str:
    """Show the two means, as in "13.1% against 10%"."""
    if row["mean"] is None or row["control_mean"] is None:
        return UNKNOWN
    return f"{words.level(row['mean'])} against {words.level(row['control_mean'])}"


def basis_of(row: Comparison) -> str:
    """Say which subjects a comparison rests on, as in "600 subjects in batch 1"."""
    subjects = plural(row["subjects"], "subject")
    if not (basis := row["basis"]):
        return subjects
    first, last = basis["first_batch"], basis["last_batch"]
    batches = f"batch {last:,}" if first == last else f"batches {first:,} to {last:,}"
    until = f" (until {basis['until'].partition('T')[0]})" if basis["until"] else ""
    return f"{subjects} in {batches}{until}"
