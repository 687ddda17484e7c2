"""Lays out the published results for the top of the page. It estimates nothing itself."""

from collections.abc import Iterator
from typing import Any

from stream_alloc.analysis.comparisons import CONFIDENCE
from stream_alloc.analysis.published import PublishedResults
from stream_alloc.analysis.shapes import Comparison, Figures
from stream_alloc.monitor.state import MonitorState
from stream_alloc.monitor.trend_charts import bar_of, trend_charts
from stream_alloc.presentation import verdicts
from stream_alloc.presentation.axis import axis
from stream_alloc.presentation.differences import OutcomeWords, signed, signed_span
from stream_alloc.presentation.numbers import UNKNOWN, percent
from stream_alloc.presentation.words import quoted
from stream_alloc.reports import answer

_VERDICTS = {"better": "clearly better", "worse": "clearly worse", None: "no clear difference"}
_NO_FIGURES: Figures = {"difference": None, "interval": None, "final_interval": None}


class AnswerCard:
    """Makes the `overall` of `/state`. `trouble` says why no results can be read, if so."""

    def __init__(self, seen: MonitorState, trouble: str | None) -> None:
        self._seen, self._trouble = seen, trouble
        experiment, publication = seen.experiment, seen.current_publication
        self._results = publication.results if publication else None
        self._trend = publication.trend if publication else None
        self._control = experiment.treatments[experiment.control_index]
        self._is_mean = experiment.welfare.kind == "mean"
        self._is_lower_better = self._is_mean and experiment.outcome.better == "lower"
        comparisons = self._results["comparisons"] if self._results else []
        self._comparisons = {row["treatment"]: row for row in comparisons}

    def shown(self, now: float) -> dict[str, Any]:
        results, names = self._results, self._seen.treatments
        rows = [self._row(name) for name in names]
        bars = [row["shown"]["bar"] for row in rows if row["shown"]["bar"]]
        measure = OutcomeWords(self._seen.experiment).heading if self._is_mean else "welfare"
        as_of = None
        if results:
            as_of = {**results["as_of"], "age": now - results["as_of"]["time"]}
        return {
            "control": self._control,
            "as_of": as_of,
            "final": results is not None and results["final"],
            "headline": answer.headline(results) if results else self._no_results_headline(),
            "summary": " ".join(self._summary()),
            "measure": f"Difference in {measure} from {quoted([self._control])}",
            "direction": "lower is better" if self._is_lower_better else "higher is better",
            "interval_name": f"{percent(CONFIDENCE)} interval",
            "rows": rows,
            "axis": axis([0.0, *(end for bar in bars for end in bar.values())], signed),
            "notes": list(self._notes(results)) if results else [],
            "history": trend_charts(self._trend, names, self._most_promising_first()),
        }

    def _no_results_headline(self) -> str:
        if self._trouble:
            return "The results cannot be read"
        if self._seen.publications.latest:
            return "There are no results yet since the experiment was restarted"
        return "There are no results yet"

    def _summary(self) -> Iterator[str]:
        if self._trouble:
            yield self._trouble
        if self._results:
            yield from answer.summary(self._seen.experiment, self._results)
        elif not self._trouble:
            yield "They appear here soon after a batch has closed."
        withdrawn = self._seen.background.withdrawn
        if names := [name for name in self._seen.treatments if name in withdrawn]:
            yield verdicts.withdrawn(names)

    def _notes(self, results: PublishedResults) -> Iterator[str]:
        yield (
            "A difference is clear when its interval leaves out zero. The chance of being best "
            "supposes that everyone gets the same treatment. It swings while there are few "
            "outcomes, so do not stop the experiment because of it."
        )
        # The caution about seasons names an option that only the command has.
        one_season: PublishedResults = {**results, "seasons": 1}
        yield from answer.cautions(self._seen.experiment, one_season)
        if results["season"] > 1:
            yield "These results cover only the subjects who came since the last restart."
        cells = (
            cell for each in self._seen.statuses.values() for cell in each["treatments"].values()
        )
        if any(cell.get("returned") for cell in cells):
            yield (
                "A treatment marked “returned” had been eliminated in some bin. It came back when "
                "the treatment that beat it was withdrawn."
            )
        yield "For the full report, with any groups of subjects, run stream-alloc results."

    def _most_promising_first(self) -> list[str]:
        sign = -1 if self._is_lower_better else 1

        def rank(name: str) -> tuple[bool, bool, float]:
            row = self._comparisons[name]
            bar = _quoted_bar(_decisive(row))
            return row["verdict"] != "better", bar is None, -sign * bar["point"] if bar else 0.0

        return sorted(self._comparisons, key=rank)

    def _row(self, name: str) -> dict[str, Any]:
        found = self._comparisons.get(name)
        decisive = _decisive(found) if found else _NO_FIGURES
        bar, verdict = _quoted_bar(decisive), found["verdict"] if found else None
        chance = self._trend["chances_of_best"].get(name) if self._trend else None
        if name == self._control:
            verdict_in_words = "control"
        else:
            verdict_in_words = _VERDICTS[verdict] if bar else "cannot tell"
        row = {
            "treatment": name,
            "withdrawn": name in self._seen.background.withdrawn,
            "subjects": found["subjects"] if found else 0,
            **_only_figures(found or _NO_FIGURES),
            "verdict": verdict,
            "chance_of_best": chance,
            "note": found["note"] if found else None,
            "shown": {
                "verdict": verdict_in_words,
                "difference": signed(decisive["difference"]),
                "interval": signed_span(answer.interval_of(decisive)),
                "any_time_interval": signed_span(decisive["interval"]),
                "chance_of_best": _chance_in_words(chance),
                "bar": bar,
            },
        }
        return row if self._is_mean else row | {"welfare": _only_figures(decisive)}


def _decisive(row: Comparison) -> Figures:
    """Pick the figures that the verdict rests on: the welfare's, if that weighs risk."""
    return row.get("welfare", row)


def _only_figures(figures: Figures) -> Figures:
    return {
        "difference": figures["difference"],
        "interval": figures["interval"],
        "final_interval": figures["final_interval"],
    }


def _quoted_bar(figures: Figures) -> dict[str, float] | None:
    return bar_of(figures["difference"], answer.interval_of(figures))


def _chance_in_words(chance: float | None) -> str:
    # It comes from an approximation, which is never certain, whatever it rounds to.
    return UNKNOWN if chance is None else percent(min(0.999, max(0.001, chance)))
