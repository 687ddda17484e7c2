"""Lays out the published results for the top of the page. It estimates nothing itself."""

from collections.abc import Iterator
from typing import Any

from stream_alloc.analysis.comparisons import CONFIDENCE
from stream_alloc.analysis.published import PublishedResults
from stream_alloc.analysis.shapes import Comparison, Figures
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.views import with_primary
from stream_alloc.monitor.state import MonitorState
from stream_alloc.monitor.trend_charts import bar_of, trend_charts
from stream_alloc.policy.rules import guardrails_of
from stream_alloc.presentation.axis import ChartAxis, axis
from stream_alloc.presentation.differences import OutcomeWords, score_words
from stream_alloc.presentation.numbers import UNKNOWN, percent
from stream_alloc.presentation.words import quoted
from stream_alloc.reports import answer, commentary, figures

_NO_FIGURES: Figures = {"difference": None, "interval": None, "final_interval": None}


class AnswerCard:
    """Makes the `overall` of `/state`. `trouble` says why no results can be read, if so."""

    def __init__(self, seen: MonitorState, trouble: str | None) -> None:
        self._seen, self._trouble = seen, trouble
        experiment, publication = seen.experiment, seen.current_publication
        self._results = seen.current_results
        self._trend = publication.trend if publication else None
        self._control = experiment.treatments[experiment.control_index]
        self._words = score_words(experiment)
        comparisons = figures.overall(self._results) if self._results else []
        self._comparisons = {row["treatment"]: row for row in comparisons}  # the best first

    def shown(self, now: float) -> dict[str, Any]:
        results, names, words = self._results, self._seen.treatments, self._words
        rows, contrasts = [self._against_control(name) for name in names], self._contrasts()
        unit = f", in {words.gap_unit}" if words.gap_unit else ""
        ranking = results["ranking"] if results else []
        return {
            "control": self._control,
            "headline": self.headline(),
            **(self._answer(results, now) if results else self._no_answer()),
            "measure": f"Difference in {words.measure} from {quoted([self._control])}{unit}",
            "unit": words.gap_unit,
            "direction": _direction(self._seen.experiment),
            "interval_name": f"{percent(CONFIDENCE)} interval",
            "ranking": ranking,
            "contrasts": contrasts,
            "rows": rows,
            "axis": _axis([*rows, *contrasts], words),
            "outcomes": list(self._other_outcomes(results)) if results else [],
            "history": trend_charts(self._trend, names, list(self._comparisons), words),
        }

    def headline(self) -> str:
        if self._results:
            return answer.headline(self._results)
        if self._trouble:
            return "The results cannot be read"
        if self._seen.publications.latest:
            return "There are no results yet since the experiment was restarted"
        return "There are no results yet"

    def _answer(self, results: PublishedResults, now: float) -> dict[str, Any]:
        experiment = self._seen.experiment
        points = answer.points(experiment, results)
        return {
            "as_of": {**results["as_of"], "age": now - results["as_of"]["time"]},
            "final": results["final"],
            "points": [point._asdict() for point in points],
            "summary": " ".join(line for point in points for line in point.lines),
            "groups": commentary.about_groups(experiment, results),
            "notes": [*commentary.about_the_method(experiment, results), *self._own_notes()],
        }

    def _no_answer(self) -> dict[str, Any]:
        return {
            "as_of": None,
            "final": False,
            "points": [],
            "summary": self._trouble or "They appear here soon after a batch has closed.",
            "groups": [],
            "notes": [],
        }

    def _own_notes(self) -> Iterator[str]:
        yield (
            "The chance of being best supposes that everyone gets the same treatment. It swings "
            "while there are few outcomes, so do not stop the experiment because of it."
        )
        cells = (
            cell for each in self._seen.statuses.values() for cell in each["treatments"].values()
        )
        if any(cell.get("returned") for cell in cells):
            yield (
                "A treatment marked “returned” had been eliminated in some bin. It came back when "
                "the treatment that beat it was withdrawn."
            )

    def _contrasts(self) -> list[dict[str, Any]]:
        """Give a row for each of the leader's rivals, unless the other rows say as much."""
        rows = figures.telling_contrasts(self._results) if self._results else []
        return [self._row(row["against"], row, self._seen.experiment) for row in rows]

    def _other_outcomes(self, results: PublishedResults) -> Iterator[dict[str, Any]]:
        experiment = self._seen.experiment
        guardrails = guardrails_of(experiment)
        caught = {(each["outcome"], each["treatment"]) for each in results["guardrails"]}
        # Either topic may tell of an amendment first.
        for name in (each for each in experiment.outcomes or {} if each in results["outcomes"]):
            design = with_primary(experiment, name)
            words = score_words(design)
            rows = [
                self._row(row["treatment"], row, design)
                | {"caught": (name, row["treatment"]) in caught}
                for row in figures.overall(results, name)
            ]
            yield {
                "name": name,
                "label": words.label,
                "unit": words.gap_unit,
                "direction": _direction(design),
                "guardrail": guardrails[name].guardrail if name in guardrails else None,
                "rows": rows,
                "axis": _axis(rows, words),
            }

    def _against_control(self, name: str) -> dict[str, Any]:
        row = self._row(name, self._comparisons.get(name), self._seen.experiment)
        chance = self._trend["chances_of_best"].get(name) if self._trend else None
        row["chance_of_best"], row["shown"]["chance_of_best"] = chance, _chance_in_words(chance)
        if name == self._control:
            row["shown"]["verdict"] = "control"
        return row

    def _row(self, name: str, found: Comparison | None, design: Experiment) -> dict[str, Any]:
        """Lay out a comparison on the outcome that is `design`'s primary."""
        decisive, words = figures.decisive(found) if found else _NO_FIGURES, score_words(design)
        row = {
            "treatment": name,
            "withdrawn": name in self._seen.background.withdrawn,
            "subjects": found["subjects"] if found else 0,
            **_only_figures(found or _NO_FIGURES),
            "verdict": found["verdict"] if found else None,
            "note": found["note"] if found else None,
            "shown": {
                "verdict": figures.verdict_of(found) if found else "cannot tell",
                "difference": words.signed(decisive["difference"]),
                "interval": words.signed_span(figures.interval_of(decisive)),
                "any_time_interval": words.signed_span(decisive["interval"]),
                "basis": _basis(found, design),
                "bar": bar_of(decisive["difference"], figures.interval_of(decisive)),
            },
        }
        return row if design.welfare.kind == "mean" else row | {"welfare": _only_figures(decisive)}


def _basis(found: Comparison | None, design: Experiment) -> str | None:
    if found is None or found["mean"] is None:
        return None
    return f"{figures.means_of(found, OutcomeWords(design))}, from {figures.basis_of(found)}"


def _direction(design: Experiment) -> str:
    is_lower_better = design.welfare.kind == "mean" and design.outcome.better == "lower"
    return "lower is better" if is_lower_better else "higher is better"


def _axis(rows: list[dict[str, Any]], words: OutcomeWords) -> ChartAxis | None:
    bars = [row["shown"]["bar"] for row in rows if row["shown"]["bar"]]
    return axis([0.0, *(end for bar in bars for end in bar.values())], words.signed)


def _only_figures(found: Figures) -> Figures:
    return {
        "difference": found["difference"],
        "interval": found["interval"],
        "final_interval": found["final_interval"],
    }


def _chance_in_words(chance: float | None) -> str:
    # It comes from an approximation, which is never certain, whatever it rounds to.
    return UNKNOWN if chance is None else percent(min(0.999, max(0.001, chance)))
