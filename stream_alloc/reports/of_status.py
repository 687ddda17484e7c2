"""Builds the report of `status`: how a running experiment stands, and how it got there."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from stream_alloc.errors import UserError
from stream_alloc.events import Status, TreatmentStatus
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.cells import (
    COUNTS,
    LATER_COUNTS,
    cells_of,
    count_in,
    counts_to_show,
    largest,
    name_of,
    total,
)
from stream_alloc.presentation.numbers import percent, whole
from stream_alloc.presentation.scale import Scale
from stream_alloc.presentation.words import quoted, state_in_words, state_of
from stream_alloc.reports import terms
from stream_alloc.reports.content import (
    LISTED_BINS,
    Curve,
    IntervalHistory,
    KeyFigure,
    Listing,
    Pictures,
    ReportText,
    Tile,
    first_bins,
)
from stream_alloc.reports.maps import Lead, or_map_of_parts, with_map
from stream_alloc.reports.tracing import SHOWN_BINS
from stream_alloc.simulation.world import Floats

_LATER_COUNTS = {
    "rejected": "Subjects whose outcome was rejected: {}.",
    "excluded": "Subjects who were excluded from the analysis: {}.",
    "clipped": "Outcomes outside the range, each counted as its nearest end (clipped): {}.",
}
_DESCRIBED_BINS = 6
_MUCH_MISSING = 0.1
_MOST_POINTS = 200
_THIN_BIN, _THIN_BINS_LISTED = 30, 10


def findings(
    experiment: Experiment,
    statuses: list[Status],
    *,
    is_partial: bool,
    warnings: Sequence[str] = (),
) -> ReportText:
    """Write the text and the table of a status report.

    `is_partial` says that the history came from the status topic, which loses old entries.
    """
    if not statuses:
        return ReportText(
            "No subject has been reported yet", "There is nothing to show.", [], [*warnings], []
        )
    assigned, counted, pending, missing = (
        sum(total(s, count) for s in statuses) for count in COUNTS
    )
    acting = [status for status in statuses if _names(status, "eliminated")]
    decided = sum(map(_is_decided, statuses))
    headline = "No treatment has been dropped for doing worse so far"
    if acting:
        where = terms.in_groups(len(acting), len(statuses))
        headline = f"A treatment that did worse has been dropped{where}"
    summary = [
        f"{assigned:,} subjects have been given a treatment. Of their outcomes, {counted:,} have "
        f"been counted, {pending:,} are pending (their batch has not been counted yet), and "
        f"{missing:,} are {name_of('missing', experiment)} (they did not come by the deadline)."
    ]
    later = {count: sum(total(each, count) for each in statuses) for count in LATER_COUNTS}
    summary += [_LATER_COUNTS[count].format(whole(later[count])) for count in later if later[count]]
    if any(status.get("finished") for status in statuses):
        summary.append("Enrolment has finished.")
    for status in largest(acting, _DESCRIBED_BINS):
        place = (
            "The experiment" if status["bin"] == "all" else f"In “{status['bin']}”, the experiment"
        )
        summary.append(
            f"{place} has eliminated (stopped giving) {quoted(_names(status, 'eliminated'))}, "
            f"which leaves {quoted(_names(status, 'active'))}."
        )
    if withdrawn := _names(statuses[0], "withdrawn"):
        summary.append(f"An operator has withdrawn {quoted(withdrawn)} from every bin.")
    cells = (each for status in statuses for each in status["treatments"].items())
    if returned := list(dict.fromkeys(name for name, cell in cells if cell.get("returned"))):
        summary.append(
            "An eliminated treatment comes back if the treatment that beat it is withdrawn. That "
            f"has happened to {quoted(returned)}."
        )
    return ReportText(
        headline=headline,
        basis=(
            f"This is the state after batch {max(status['batch'] for status in statuses):,}. "
            f"{terms.explain_bins(experiment, statuses[0]['bin'])}"
        ),
        figures=[
            KeyFigure(whole(assigned), "subjects have been given a treatment"),
            KeyFigure(whole(counted), "outcomes have been counted"),
            KeyFigure(f"{decided:,} of {len(statuses):,}", "bins have only one treatment left"),
        ],
        summary=summary,
        cautions=[
            *warnings,
            *_cautions(experiment, statuses, missing / max(1, counted + missing), is_partial),
        ],
        listings=[_listing(experiment, statuses)],
    )


def pictures(experiment: Experiment, statuses: list[Status], past: Iterable[Status]) -> Pictures:
    """Work out the charts and the map from the latest statuses, of which there must be some.

    `past` holds earlier status events, in order within each bin.
    """
    history = _RunningTotals(experiment, statuses)
    for status in past:
        history.add(status, status["batch"])
    for status in statuses:
        history.add(status, status["batch"] + 1)  # it may include the open batch
    batches = sorted(history.assigned)
    assigned = np.cumsum([history.assigned[batch] for batch in batches], axis=0)
    subjects = assigned.sum(axis=1)
    subjects_at = dict(zip(batches, subjects.tolist(), strict=True))
    rising = np.unique(subjects, return_index=True)[1]
    kept = rising[np.unique(np.linspace(0, len(rising) - 1, _MOST_POINTS).astype(int))]

    def from_zero(totals: Floats) -> Curve:
        return Curve(np.r_[0, subjects[kept]], np.insert(totals[kept], 0, 0, axis=0))

    regret = {
        name: from_zero(np.cumsum([lost[batch] for batch in batches]))
        for name, lost in (("This experiment", history.regret), ("Even split", history.even_regret))
    }
    drawn = Pictures(
        assigned=from_zero(assigned),
        interval_histories=list(history.interval_histories(subjects_at)),
        regret=regret if regret["Even split"].values[-1] and not _are_thin(statuses) else {},
        tiles=[],
        captions={
            "allocation": "",
            "intervals": "",
            "regret": (
                "The true effects are unknown, so this chart treats today’s estimates as the "
                "truth. That makes the experiment look better than it is."
            ),
        },
    )
    found = {status["bin"]: status for status in statuses}
    caption = (
        "Each bin has the colour of its recommended treatment. A strong colour means that no other "
        "treatment is left there. A pale colour means that the lead may still be luck."
    )
    drawn = with_map(
        drawn, experiment, lambda _, label: _tile(experiment, label, found.get(label)), caption
    )
    return or_map_of_parts(drawn, experiment, _leads(experiment, statuses), "is recommended")


def _leads(experiment: Experiment, statuses: list[Status]) -> Iterator[Lead]:
    bins = Bins(experiment)
    for status in statuses:
        if (bin := bins.named(status["bin"])) is not None and total(status, "assigned"):
            treatment = experiment.treatments.index(status["recommended"])
            yield Lead(bin, treatment, total(status, "assigned"))


class _RunningTotals:
    """Folds status events into running totals, so that a long experiment fits in memory."""

    def __init__(self, experiment: Experiment, statuses: list[Status]) -> None:
        self._names = experiment.treatments
        self._latest = {status["bin"]: status for status in statuses}
        self._gaps = {status["bin"]: self._estimated_gaps(status) for status in statuses}
        self._so_far: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(len(self._names)))
        self._shown: dict[str, list[tuple[int, list[TreatmentStatus]]]] = {
            status["bin"]: [] for status in largest(statuses, SHOWN_BINS)
        }
        # By batch: each treatment's new subjects, their regret, and that of an even split.
        self.assigned: defaultdict[int, Floats] = defaultdict(lambda: np.zeros(len(self._names)))
        self.regret: defaultdict[int, float] = defaultdict(float)
        self.even_regret: defaultdict[int, float] = defaultdict(float)

    def add(self, status: Status, batch: int) -> None:
        bin, latest = status["bin"], self._latest.get(status["bin"])
        if not latest or status["season"] != latest["season"] or status["batch"] > latest["batch"]:
            return
        cells = self._cells(status)
        assigned = np.array([cell["assigned"] for cell in cells], float)
        new, gaps = assigned - self._so_far[bin], self._gaps[bin]
        if (new < 0).any():  # published again after a crash
            return
        self._so_far[bin] = assigned
        self.assigned[batch] += new
        self.regret[batch] += float(new @ gaps)
        self.even_regret[batch] += (
            new.sum() * gaps[[n in status["treatments"] for n in self._names]].mean()
        )
        if bin in self._shown and any(cell["welfare"] is not None for cell in cells):
            self._shown[bin].append((batch, cells))

    def interval_histories(self, subjects_at: dict[int, float]) -> Iterator[IntervalHistory]:
        for bin, points in self._shown.items():
            if not points:
                continue
            subjects = np.array([subjects_at[batch] for batch, _ in points])
            welfare = [
                [(cell["welfare"], *(cell["interval"] or (None, None))) for cell in cells]
                for _, cells in points
            ]
            exits: dict[int, float] = {}
            for at, (_, cells) in zip(subjects.tolist(), points, strict=True):
                gone = [index for index, cell in enumerate(cells) if state_of(cell) == "eliminated"]
                exits = {index: exits.get(index, at) for index in gone}
            yield IntervalHistory(bin, subjects, np.array(welfare, float), exits)

    def _cells(self, status: Status) -> list[TreatmentStatus]:
        if not set(status["treatments"]) <= set(self._names):
            raise UserError("the published status has other treatments than this experiment file")
        return cells_of(status, self._names)

    def _estimated_gaps(self, status: Status) -> Floats:
        cells = self._cells(status)
        welfare = [cell["welfare"] for cell in cells]
        # Only these compare subjects who were randomised together.
        if any(cell.get("difference") is not None for cell in cells):
            welfare = [cell.get("difference") for cell in cells]
            welfare[self._names.index(status["control"])] = 0.0
        best = max((each for each in welfare if each is not None), default=0.0)
        return np.array([0.0 if each is None else best - each for each in welfare])


def _cautions(
    experiment: Experiment, statuses: list[Status], missing: float, is_partial: bool
) -> Iterator[str]:
    yield (
        "These are interim figures. Keep them from anyone who enrols subjects or measures their "
        "outcomes, because knowing them could sway that person’s judgement."
    )
    yield (
        "A lead among the remaining treatments may be luck. An eliminated treatment tends to look "
        "worse than it is, because it was dropped at a low point. The intervals allow for both."
    )
    if missing >= _MUCH_MISSING and experiment.outcome.missing == "ignore":
        yield (
            f"{percent(missing)} of the outcomes that were due are missing, which can bias the "
            "comparison."
        )
    if statuses[0]["season"] > 1:
        yield "This report covers only the time since the last restart of the experiment."
    if is_partial:
        yield (
            "The charts are drawn from the statuses that Kafka still holds. Kafka removes old "
            "ones, so the early part of a chart may lack detail. Set STREAM_ALLOC_SECRET to draw "
            "the whole history from the experiment’s log."
        )


def _listing(experiment: Experiment, statuses: list[Status]) -> Listing:
    scale, counts, control = Scale(experiment), counts_to_show(statuses), experiment.control
    listed = _THIN_BINS_LISTED if _are_thin(statuses) else LISTED_BINS
    rows = [
        [
            "" if place else status["bin"],
            name,
            state_in_words(cell),
            *(whole(count_in(cell, count)) for count in counts),
            scale.show(cell["welfare"]),
            scale.show_interval(cell["interval"]),
            *([scale.show_difference(cell)] if control else []),
        ]
        for status in largest(statuses, listed)
        for place, (name, cell) in enumerate(status["treatments"].items())
    ]
    names = (name_of(count, experiment).capitalize() for count in counts)
    headings = ["Bin", "Treatment", "State", *names, scale.label, "Interval"]
    headings += [f"Difference from “{control}”"] if control else []
    return Listing("The treatments in each bin", headings, rows, first_bins(len(statuses), listed))


def _tile(experiment: Experiment, label: str, status: Status | None) -> Tile:
    if status is None or all(cell["welfare"] is None for cell in status["treatments"].values()):
        return Tile(label, None, False, "No outcomes yet" if status else "No subjects")
    name, left = status["recommended"], len(_names(status, "active"))
    text = f"Only “{name}” is left" if left == 1 else f"“{name}” leads; {left} treatments remain"
    return Tile(label, experiment.treatments.index(name), _is_decided(status), text)


def _are_thin(statuses: list[Status]) -> bool:
    """Tell whether most subjects are in many small bins, whose own estimates are only luck."""
    sizes = np.array([total(status, "assigned") for status in statuses])
    return len(sizes) > LISTED_BINS and bool(2 * sizes[sizes < _THIN_BIN].sum() > sizes.sum())


def _is_decided(status: Status) -> bool:
    return len(_names(status, "active")) == 1 and bool(_names(status, "eliminated"))


def _names(status: Status, state: str) -> list[str]:
    return [name for name, cell in status["treatments"].items() if state_of(cell) == state]
