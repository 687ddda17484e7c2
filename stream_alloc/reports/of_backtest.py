"""Builds the report of `replay`: what a design would have done in a finished trial."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_alloc.backtest.backtest import Backtest, BinBacktest
from stream_alloc.backtest.layout import TrialColumns
from stream_alloc.backtest.resampling import TableWorld
from stream_alloc.backtest.trial import Trial
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.differences import OutcomeWords
from stream_alloc.presentation.numbers import number, percent, span, whole
from stream_alloc.presentation.scale import Scale
from stream_alloc.presentation.words import plural, quoted
from stream_alloc.reports import of_trial, terms
from stream_alloc.reports.backtest_verdict import USUALLY, usually_gone, verdict
from stream_alloc.reports.content import (
    LISTED_BINS,
    KeyFigure,
    Listing,
    Pictures,
    ReportText,
    Tile,
    first_bins,
)
from stream_alloc.reports.maps import Lead, or_map_of_parts, with_map
from stream_alloc.reports.tracing import Tracer
from stream_alloc.simulation.strategies import BASELINES, Design

_NOTABLE = 0.25
_DESCRIBED_BINS, _BRIEFLY_DESCRIBED_BINS = 6, 3
_BRIEF_ROWS = 10


def findings(
    experiment: Experiment, layout: TrialColumns, result: Backtest, *, brief: bool = False
) -> ReportText:
    """Write the text and tables of a replay. `brief` shortens them for a terminal."""
    found = verdict(experiment, layout, result)
    described = _BRIEFLY_DESCRIBED_BINS if brief else _DESCRIBED_BINS
    listed = max(1, _BRIEF_ROWS // len(experiment.treatments)) if brief else LISTED_BINS
    listings = [_listing(experiment, result, listed)]
    if experiment.allocation.method == "pooled" and len(result.bins) > listed:
        listings.insert(0, _by_covariate(experiment, result, _BRIEF_ROWS if brief else LISTED_BINS))
    proviso = "What follows takes the table as it stands." if result.trial.doubts else None
    urgent = [*result.trial.doubts, *filter(None, [result.range_bias])]
    return ReportText(
        headline=of_trial.headline(result.trial),
        basis=of_trial.figures(experiment, result.trial, layout.outcome),
        # A gain that is in doubt gets no large type, and the doubt stands in its place.
        figures=[] if result.trial.doubts else _figures(experiment, layout, result),
        summary=[
            *result.trial.doubts,
            " ".join(filter(None, [proviso, f"{found.headline}.", found.cause])),
            *filter(None, [result.range_bias]),
            *_gain(experiment, layout, result),
            *_leaders(experiment, result),
            *_decisions(result, described),
            f"The design’s figures come from {plural(result.runs, 'simulated run')} (seed "
            f"{result.seed}). Each run draws {result.subjects:,} subjects at random from your "
            f"table’s {result.rows:,} rows, in {plural(result.batches, 'batch')}. "
            f"{_timing(experiment, layout)} {terms.explain_bins(experiment, result.bins[0].bin)}",
        ],
        cautions=[
            *(each for each in result.warnings if each not in urgent),
            *(f"{note}." for note in result.notes),
        ],
        listings=listings[:1] if brief else listings,
    )


def pictures(
    experiment: Experiment, trial: Trial, result: Backtest, processes: int | None
) -> Pictures:
    """Repeat some of the runs, to draw the charts and the map."""
    world = TableWorld(experiment, trial)
    strategies = {"design": Design, "as_run": world.as_run, **BASELINES}
    traced = Tracer(experiment, world, result.runs, result.seed).pictures(strategies, processes)
    found = {each.bin: each for each in result.bins}
    caption = (
        "Each bin has the colour of the treatment that did best there in your table. A strong "
        "colour means that it clearly beat all the others. A pale colour means that its lead may "
        "be luck."
    )
    regret = (
        f"{traced.captions['regret']} It treats every difference in your table as real, which "
        "flatters any method that learns. The gain at the top of this page is corrected for that."
    )
    traced = with_map(
        replace(traced, captions={**traced.captions, "regret": regret}),
        experiment,
        lambda _, label: _tile(experiment, label, found.get(label)),
        caption,
    )
    leads = (
        Lead(bin, treatment, each.assigned)
        for bin, replayed in zip(world.bins, result.bins, strict=True)
        for treatment, each in enumerate(replayed.treatments.values())
        if each.assigned
    )
    return or_map_of_parts(traced, experiment, leads, "is chosen")


def _timing(experiment: Experiment, layout: TrialColumns) -> str:
    if layout.delay_column:
        return f"Each outcome becomes known after the delay in the column “{layout.delay_column}”."
    delay = experiment.deadline_batches if layout.delay is None else layout.delay
    return terms.explain_delay(delay)


def _leaders(experiment: Experiment, result: Backtest) -> Iterator[str]:
    """Say that bins need different treatments only if two leaders each clearly beat the other."""
    if len({each.best for each in result.bins if each.best}) < 2:
        return
    wins = {
        (bin.best, name): bin.bin
        for bin in sorted(result.bins, key=lambda each: each.rows)
        for name, each in bin.treatments.items()
        if bin.best and bin.best in each.clearly_worse_than
    }
    for (one, other), where in wins.items():
        if (other, one) in wins:
            yield (
                f"The best treatment differs by bin: “{one}” clearly beats “{other}” in “{where}”, "
                f"and clearly loses to it in “{wins[other, one]}”."
            )
            return
    if experiment.allocation.method != "pooled":  # which can find what no two bins show
        yield (
            "Different treatments lead in different bins, but those leads may be luck. Your table "
            "does not show that the bins need different treatments."
        )


def _decisions(result: Backtest, most: int) -> Iterator[str]:
    """Say which treatments are usually dropped in the largest bins, and how soon."""
    acting = sorted(filter(usually_gone, result.bins), key=lambda each: -each.rows)
    for bin in acting[:most]:
        gone = {name: bin.treatments[name] for name in usually_gone(bin)}
        shares = sorted(each.eliminated for each in gone.values())
        share = " to ".join(dict.fromkeys(map(percent, (shares[0], shares[-1]))))
        times = (each.eliminated_at_subjects for each in gone.values())
        last = whole(max(time.mean for time in times if time))
        doubtful = [name for name, each in gone.items() if not each.clearly_worse_than]
        place = "" if bin.bin == "all" else f"In “{bin.bin}”, "
        text = (
            f"{place}{share} of runs drop {quoted(list(gone))}, typically by the time that {last} "
            "subjects have joined the trial."
        )
        if doubtful:
            text += f" But your table does not show {quoted(doubtful)} to be worse."
        yield text


def _gain(experiment: Experiment, layout: TrialColumns, result: Backtest) -> Iterator[str]:
    gained, even = result.welfare_gained.mean, result.welfare_gained_by_even_split
    low, high = result.welfare_gained_with_table_error
    meaning = f"That is the change in {terms.WELFARE}"
    if experiment.welfare.kind == "mean":
        meaning = f"That is how much {_what_changes(experiment, layout, gained)} there would be"
    yield (
        f"Compared with the trial as it was run, this design {'gains' if gained >= 0 else 'loses'} "
        f"{_amount(experiment, abs(gained))} (95% range: {_ends(low, high)}). {meaning}, added up "
        "over all subjects."
    )
    if abs(even) > _NOTABLE * max(abs(gained), high - low):
        yield (
            "The real trial gave some treatments to more subjects than others. So just splitting "
            f"subjects evenly, with no learning, would {'gain' if even > 0 else 'lose'} "
            f"{_amount(experiment, abs(even))}."
        )
    if abs(result.welfare_gained_at_face_value - gained) > _NOTABLE * (high - low) / 2:
        yield (
            "So that luck is not counted as a gain, each run is scored on rows that it did not "
            "learn from. Treating every difference in your table as real would put the gain at "
            f"{_amount(experiment, result.welfare_gained_at_face_value)}."
        )
    if spared := _spared(result):
        yield f"{spared.value} {spared.meaning} than in the real trial."


def _ends(low: float, high: float) -> str:
    """Describe a range of gains with no minus sign, which is easily misread after “loses”."""
    first, second = (f"a {'loss' if x < 0 else 'gain'} of {number(abs(x))}" for x in (low, high))
    if low < 0 <= high:
        return f"{first} to {second}"
    return span(sorted([abs(low), abs(high)]))


def _amount(experiment: Experiment, value: float) -> str:
    if experiment.welfare.kind == "mean":
        return OutcomeWords(experiment).amount(value)
    return number(value)


def _what_changes(experiment: Experiment, layout: TrialColumns, gained: float) -> str:
    """Say what a gain or a loss consists of, as in "more “visit”"."""
    if experiment.welfare.kind != "mean":
        return "higher welfare score" if gained >= 0 else "lower welfare score"
    is_more = (experiment.outcome.better == "higher") == (gained >= 0)
    return f"{'more' if is_more else 'less'} “{experiment.outcome.label or layout.outcome}”"


def _spared(result: Backtest) -> KeyFigure | None:
    fewer = result.fewer_on_clearly_worse_treatment.mean
    if not round(fewer):
        return None
    meaning = f"{'fewer' if fewer > 0 else 'more'} subjects get a clearly worse treatment"
    return KeyFigure(whole(abs(fewer)), meaning)


def _figures(experiment: Experiment, layout: TrialColumns, result: Backtest) -> list[KeyFigure]:
    gained = result.welfare_gained.mean
    meaning = (
        f"{_what_changes(experiment, layout, gained)} in total with this design, which is a "
        f"{'gain' if gained >= 0 else 'loss'} "
        f"(95% range: {_ends(*result.welfare_gained_with_table_error)})"
    )
    if result.welfare_gained_by_even_split > gained / 2 > 0:
        meaning += ", mostly from splitting subjects evenly"
    figures = [KeyFigure(_amount(experiment, abs(gained)), meaning)]
    if spared := _spared(result):
        figures.append(spared)
    decided = sum(each.decided >= USUALLY for each in result.bins)
    if experiment.allocation.method == "pooled" and not decided:
        return figures
    if len(result.bins) == 1:
        return [
            *figures,
            KeyFigure(percent(result.bins[0].decided), "of runs end with one treatment"),
        ]
    meaning = f"bins end with one treatment in at least {percent(USUALLY)} of runs"
    return [*figures, KeyFigure(f"{decided:,} of {len(result.bins):,}", meaning)]


def _listing(experiment: Experiment, result: Backtest, most: int) -> Listing:
    scale, rows = Scale(experiment), []
    largest = {each.bin for each in sorted(result.bins, key=lambda b: -b.rows)[:most]}
    for bin in (each for each in result.bins if each.bin in largest):
        for place, (name, each) in enumerate(bin.treatments.items()):
            at, estimate = each.eliminated_at_batch, scale.show(each.welfare)
            if name == bin.best:
                estimate += " (leads)"
            if each.clearly_worse_than:
                estimate += " (clearly worse)"
            rows.append(
                [
                    "" if place else bin.bin,
                    name,
                    estimate,
                    whole(each.rows),
                    whole(each.assigned),
                    percent(each.eliminated),
                    f"{whole(at.mean)} ({span(at.interval, is_count=True)})" if at else "–",
                ]
            )
    headings = ("Bin", "Treatment", scale.label, "In trial", "In replay", "Dropped", "At batch")
    note = (
        "“In trial” and “In replay” count the subjects who got the treatment. “Dropped” is the "
        "share of runs that stopped giving it. “At batch” says when they did so on average, and "
        f"the brackets cover 95% of those runs. {first_bins(len(result.bins), most)}"
    )
    return Listing("When each treatment was dropped", headings, rows, note)


def _by_covariate(experiment: Experiment, result: Backtest, most: int) -> Listing:
    """Show who got which treatment by one covariate at a time, where bins are too many to list."""
    bins, groups = Bins(experiment), []
    places = np.array([bins.places(bins.order(each.bin)) for each in result.bins])
    assigned = np.array([[t.assigned for t in each.treatments.values()] for each in result.bins])
    overall = assigned.sum(axis=0) / assigned.sum()
    for factor, of_bin in zip(bins.factors, places.T, strict=True):
        table = np.column_stack([np.bincount(of_bin, each) for each in assigned.T])
        moved = np.abs(table - table.sum(axis=1, keepdims=True) * overall).sum()
        rows = [
            [part, whole(row.sum()), *map(percent, row / row.sum())]
            for part, row in zip(factor.parts, table, strict=False)
            if row.any()
        ]
        groups.append((moved, rows))
    first, *others = (rows for _, rows in sorted(groups, key=lambda each: -each[0]))
    shown = first[:most]
    for rows in others:
        if len(shown) + len(rows) > most:
            break
        shown += rows
    note = (
        "Each row shows how the design shared one group of subjects among the treatments. The "
        "traits that made the most difference to its choices come first. Some of that may be luck."
    )
    return Listing("Who got what", ["Group", "Subjects", *experiment.treatments], shown, note)


def _tile(experiment: Experiment, label: str, bin: BinBacktest | None) -> Tile:
    if bin is None or bin.best is None:
        return Tile(label, None, False, "No treatment leads" if bin else "No subjects")
    text = f"“{bin.best}” leads; {percent(bin.decided)} of runs end with one treatment"
    others = (each for name, each in bin.treatments.items() if name != bin.best)
    is_clear = all(bin.best in each.clearly_worse_than for each in others)
    return Tile(label, experiment.treatments.index(bin.best), is_clear, text)
