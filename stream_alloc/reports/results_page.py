"""Lays out the results as one HTML page, with forest plots that share a scale."""

from collections.abc import Iterator
from statistics import median

from stream_alloc.analysis.shapes import Comparison, Results
from stream_alloc.experiment import Experiment
from stream_alloc.presentation.axis import ChartAxis, axis
from stream_alloc.presentation.differences import OutcomeWords, score_words
from stream_alloc.presentation.words import quoted
from stream_alloc.reports import of_results
from stream_alloc.reports.content import Forest, ForestRow
from stream_alloc.reports.figures import confidence, decisive, interval_of, with_interval
from stream_alloc.reports.templating import render

_MOST_FORESTS = 12


def results_page(experiment: Experiment, results: Results, remark: str = "") -> bytes:
    """Make the page, which needs no other file. `remark` can say how old the results are."""
    plotter = _ForestPlotter(experiment, results)
    leader, groups = list(plotter.of_the_leader()), list(plotter.by_group())
    scale = _shared_axis([*leader, *groups], score_words(experiment))
    return render(
        "results.html",
        kind="Results",
        name=experiment.name,
        findings=of_results.findings(experiment, results, by_group=False),
        remark=remark,
        leader_forests=leader if scale else [],
        group_forests=groups if scale else [],
        axis=scale,
        along=_along,
    )


class _ForestPlotter:
    """Plots differences in what the experiment ranks by: the mean outcome, or else the welfare."""

    def __init__(self, experiment: Experiment, results: Results) -> None:
        self._experiment, self._results, self._words = experiment, results, score_words(experiment)

    def of_the_leader(self) -> Iterator[Forest]:
        rows = self._results["contrasts"]
        if not any(interval_of(decisive(row)) for row in rows):
            return
        name, unit = rows[0]["treatment"], self._words.gap_unit
        note = (
            f"Each dot is a difference in {self._words.measure}{f', in {unit}' if unit else ''}, "
            f"and its bar is the {confidence(self._results)} interval. Where a bar crosses zero, "
            "the difference may be chance."
        )
        lines = [self._line(f"against {quoted([row['against']])}", row) for row in rows]
        title = f"{quoted([name])} against each other treatment"
        yield self._forest(title, note, name, "the other", lines)

    def by_group(self) -> Iterator[Forest]:
        rows, remark = of_results.shown_groups(self._results)
        control = quoted([self._results["control"]])
        drawable = [r["treatment"] for r in rows if r["kind"] != "all" and interval_of(decisive(r))]
        for name in list(dict.fromkeys(drawable))[:_MOST_FORESTS]:
            own = [row for row in rows if row["treatment"] == name]
            note = f"The difference in {self._words.measure}, on the same scale as every plot here."
            if any(row["differs_from_rest"] for row in own):
                note += " A star marks a group that is clearly unlike the other subjects."
            lines = [
                self._line(_group_of(row), row, before)
                for row, before in zip(own, [own[0], *own], strict=False)
            ]
            title = f"{quoted([name])} against {control}, in each group"
            yield self._forest(title, f"{note} {remark}", name, control, lines)

    def _forest(
        self, title: str, note: str, name: str, rival: str, rows: list[ForestRow]
    ) -> Forest:
        experiment, sides = self._experiment, [f"{rival} is better", f"{quoted([name])} is better"]
        if experiment.welfare.kind == "mean" and experiment.outcome.better == "lower":
            sides.reverse()
        # The monitor may have results of a treatment whose amendment it has not read yet.
        colour = [*experiment.treatments, name].index(name)
        return Forest(title, note, colour, sides[0], sides[1], rows)

    def _line(self, label: str, row: Comparison, before: Comparison | None = None) -> ForestRow:
        figures, before = decisive(row), before or row
        ends = interval_of(figures)
        return ForestRow(
            label,
            with_interval(figures, self._words) if ends else f"no interval: {row['note']}",
            figures["difference"] or 0.0,
            ends,
            (row["kind"], row["covariate"]) != (before["kind"], before["covariate"]),
        )


def _group_of(row: Comparison) -> str:
    group = "All subjects" if row["kind"] == "all" else row["group"]
    return f"{group} ★" if row["differs_from_rest"] else group


def _shared_axis(forests: list[Forest], words: OutcomeWords) -> ChartAxis | None:
    rows = [row for forest in forests for row in forest.rows if row.interval]
    intervals = [row.interval for row in rows if row.interval]
    shown = [0.0, *(row.estimate for row in rows)]
    if intervals:  # a very wide one runs off the edge, and does not squash the rest
        widest = 3 * median(high - low for low, high in intervals)
        shown += (end for ends in intervals if ends[1] - ends[0] <= widest for end in ends)
    margin = 0.08 * (max(shown) - min(shown)) or 1.0
    return axis([min(shown) - margin, max(shown) + margin], words.signed)


def _along(value: float, scale: ChartAxis) -> float:
    """Say how far along the axis a value lies, in per cent of the width."""
    return round(100 * min(1, max(0, (value - scale["low"]) / (scale["high"] - scale["low"]))), 2)
