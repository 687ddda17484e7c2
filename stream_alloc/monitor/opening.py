"""What the page opens with: the overall comparison in words and figures, and its charts."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from stream_alloc.analysis.comparisons import CONFIDENCE
from stream_alloc.monitor.chances import chances_of_best
from stream_alloc.monitor.overall import NOTHING_COUNTED, Estimate, Figure, Point
from stream_alloc.monitor.state import MonitorState
from stream_alloc.presentation import verdicts
from stream_alloc.presentation.axis import axis
from stream_alloc.presentation.differences import OutcomeWords, signed, signed_span
from stream_alloc.presentation.numbers import UNKNOWN, percent, whole
from stream_alloc.presentation.words import plural, quoted

_CHARTED = 6
_SURE = percent(CONFIDENCE)
_VERDICTS = {"better": "clearly better", "worse": "clearly worse", None: "no clear difference"}


class Opening:
    """Differences keep the outcome's own sign, as in the results. A welfare's is its own."""

    def __init__(self, seen: MonitorState) -> None:
        self._seen, self._overall = seen, seen.overall
        experiment = seen.experiment
        self._words = OutcomeWords(experiment)
        self._is_mean = experiment.welfare.kind == "mean"
        self._sign = -1 if self._is_mean and experiment.outcome.better == "lower" else 1
        self._control = quoted([self._overall.control])
        found, nothing = self._overall.estimates(), Estimate(note=NOTHING_COUNTED)
        others = [name for name in seen.treatments if name != self._overall.control]
        self._estimates = {name: found.get(name, nothing) for name in others}
        self._figures = {n: each.decisive for n, each in self._estimates.items() if each.decisive}
        latest = max(seen.statuses.values(), key=lambda each: each["batch"], default=None)
        cells = latest["treatments"] if latest else {}
        self._withdrawn = [name for name, cell in cells.items() if cell["withdrawn"]]

    def shown(self) -> dict[str, Any]:
        chances, ranked = self._chances(), sorted(self._estimates, key=self._rank)
        measure = self._words.heading if self._is_mean else "welfare"
        ends = [end for each in self._figures.values() for end in (each.value, *each.interval)]
        return {
            "control": self._overall.control,
            "headline": self._headline(),
            "summary": " ".join(self._summary(ranked[: verdicts.SPOKEN_OF])),
            "measure": f"Difference in {measure} from {self._control}",
            "direction": f"{'lower' if self._sign < 0 else 'higher'} is better",
            "interval_name": f"{_SURE} interval",
            "rows": [self._row(name, chances.get(name)) for name in self._seen.treatments],
            "axis": axis([0.0, *ends], signed),
            "notes": list(self._notes()),
            "history": self._history(ranked[:_CHARTED]),
        }

    def _verdict(self, name: str) -> str | None:
        sign = self._figures[name].interval.sign if name in self._figures else 0
        return None if not sign else "better" if sign == self._sign else "worse"

    def _rank(self, name: str) -> tuple[bool, bool, float]:
        figure = self._figures.get(name)
        lead = self._sign * figure.value if figure else 0.0
        return self._verdict(name) != "better", figure is None, -lead

    def _chances(self) -> dict[str, float]:
        """Only if every treatment that could be chosen has been compared."""
        rivals = [name for name in self._estimates if name not in self._withdrawn]
        if not rivals or any(name not in self._figures for name in rivals):
            return {}
        control = None if self._overall.control in self._withdrawn else self._overall.control
        return chances_of_best({name: self._figures[name] for name in rivals}, control, self._sign)

    def _headline(self) -> str:
        if not self._figures:
            return f"The monitor cannot yet compare anything with {self._control}"
        found = {name: self._verdict(name) for name in self._figures}
        return verdicts.headline(found, self._overall.control, is_final=False)

    def _summary(self, names: Sequence[str]) -> Iterator[str]:
        if self._figures:
            yield from map(self._sentence, names)
        if self._withdrawn:
            yield verdicts.withdrawn(self._withdrawn)

    def _sentence(self, name: str) -> str:
        found, control = self._estimates[name], self._overall.control
        if not (found.mean and found.decisive):
            return verdicts.not_compared(name, control, found.note)
        welfare = None if self._is_mean else found.decisive[:2]
        return verdicts.compared(self._words, name, control, _SURE, found.mean[:2], welfare)

    def _row(self, name: str, chance: float | None) -> dict[str, Any]:
        found, figure = self._estimates.get(name, Estimate()), self._figures.get(name)
        verdict = _VERDICTS[self._verdict(name)] if figure else "cannot tell"
        # A normal approximation is never certain, whatever it rounds to.
        likely = UNKNOWN if chance is None else percent(min(0.999, max(0.001, chance)))
        row = {
            "treatment": name,
            "withdrawn": name in self._withdrawn,
            "subjects": found.outcomes,
            **_numbers(found.mean),
            "verdict": self._verdict(name),
            "chance_of_best": chance,
            "note": found.note,
            "shown": {
                "verdict": "control" if name == self._overall.control else verdict,
                "difference": signed(figure and figure.value),
                "interval": signed_span(figure and figure.interval),
                "chance_of_best": likely,
                "bar": figure and _bar(figure),
            },
        }
        return row if self._is_mean else row | {"welfare": _numbers(figure)}

    def _notes(self) -> Iterator[str]:
        if self._figures:
            yield (
                "A difference is clear when its interval leaves out zero. Each interval holds "
                "however often this page is read. The chance of being best is for giving everyone "
                "the same treatment. It swings while outcomes are few, and is no reason to stop."
            )
        if self._seen.experiment.allocation.method == "pooled":
            yield (
                "“pooled” seldom gives a treatment where it does worse, so its effect on everyone "
                "may stay unknown. stream-alloc results says who should get what, and has the "
                "exact chances where a model came in mid-batch."
            )
        if names := [name for name in self._figures if self._estimates[name].stopped_early]:
            yield (
                f"For {quoted(names)}, the outcomes themselves cut the comparison short in some "
                "bins. That tends to exaggerate a difference, so the intervals are widened."
            )
        cells = (
            cell for each in self._seen.statuses.values() for cell in each["treatments"].values()
        )
        if any(cell.get("returned") for cell in cells):
            yield (
                "A treatment that has returned was eliminated in some bin, and came back to be "
                "judged again when the treatment that beat it was withdrawn."
            )
        pairs = self._overall.pairs.values()
        if bins := max((pair.summarised for pair in pairs), default=0):
            yield (
                f"In {plural(bins, 'bin')}, older statuses are gone or subjects had an allowed "
                "list, so the bin’s own running difference stands in. stream-alloc results reads "
                "every subject, and may differ."
            )
        if unused := max((pair.unused for pair in pairs), default=0):
            yield (
                f"A comparison leaves out up to {plural(unused, 'subject')}, whose chances the "
                "statuses do not give. stream-alloc results includes them."
            )
        if self._seen.is_finished:
            yield "Enrolment has finished. stream-alloc results gives the final answer."

    def _history(self, charted: Sequence[str]) -> dict[str, Any]:
        points, names = self._overall.history(), self._seen.treatments
        lines = {
            name: [(each := point.figures.get(name)) and _bar(each) for point in points]
            for name in names
            if name in charted
        }
        batches = [point.batch for point in points]
        # After a gap, it is not known when the first point's subjects came.
        start = [] if self._overall.has_gaps or not points else [Point(batches[0] - 1, {}, {})]
        steps = [_step(was, now, names) for was, now in pairwise([*start, *points])]
        return {
            "batches": batches,
            "time_axis": axis([each.batch for each in (*start, *points)], whole, least_step=1),
            "differences": [{"treatment": name, "bars": bars} for name, bars in lines.items()],
            "difference_axis": axis(_worth_seeing(list(lines.values())), signed),
            "allocation": [step for step in steps if step],
            "share_axis": axis([0, 1], percent),
            "note": "; ".join(
                ["older statuses are gone"] * self._overall.has_gaps
                + [f"differences of the {_CHARTED} most promising"] * (len(names) > _CHARTED + 1)
            ),
        }


def _numbers(figure: Figure | None) -> dict[str, Any]:
    return {"difference": figure and figure.value, "interval": figure and list(figure.interval)}


def _bar(figure: Figure) -> dict[str, float]:
    return {"point": figure.value, "low": figure.interval.low, "high": figure.interval.high}


def _step(was: Point, now: Point, names: Sequence[str]) -> dict[str, Any] | None:
    """Each treatment's share of the subjects who came between two points."""
    new = [max(0, now.assigned.get(name, 0) - was.assigned.get(name, 0)) for name in names]
    if not (subjects := sum(new)):
        return None
    return {"after": was.batch, "to": now.batch, "shares": [round(n / subjects, 4) for n in new]}


def _worth_seeing(lines: Sequence[Sequence[dict[str, float] | None]]) -> Iterator[float]:
    """Zero and every estimate. The earliest intervals would dwarf the rest, so they are cut off."""
    yield 0.0
    for bars in ([bar for bar in line if bar] for line in lines):
        yield from (bar["point"] for bar in bars)
        yield from (end for bar in bars[len(bars) // 5 :] for end in bar.values())
