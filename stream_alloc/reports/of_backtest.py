"""The report of a replay."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_alloc.backtest.backtest import Backtest, BinBacktest
from stream_alloc.backtest.resampling import TableWorld
from stream_alloc.backtest.trial import Trial, TrialColumns
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.numbers import number, percent, span, whole
from stream_alloc.presentation.scale import Scale
from stream_alloc.presentation.words import plural, quoted
from stream_alloc.reports.backtest_verdict import USUALLY, usually_gone, verdict
from stream_alloc.reports.content import (
    LISTED_BINS,
    KeyFigure,
    Listing,
    Pictures,
    ReportText,
    Tile,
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
    """`brief` is for a terminal, where it should fit one screen."""
    found = verdict(experiment, layout, result)
    described = _BRIEFLY_DESCRIBED_BINS if brief else _DESCRIBED_BINS
    listed = max(1, _BRIEF_ROWS // len(experiment.treatments)) if brief else LISTED_BINS
    listings = [_listing(experiment, result, listed)]
    if experiment.allocation.method == "pooled" and len(result.bins) > listed:
        listings.insert(0, _by_covariate(experiment, result, _BRIEF_ROWS if brief else LISTED_BINS))
    return ReportText(
        headline=found.headline,
        basis=(
            f"{plural(result.runs, 'run')} (seed {result.seed}) of {result.subjects:,} subjects, "
            f"resampled from the table’s {result.rows:,} rows, in "
            f"{plural(result.batches, 'batch')}. {_timing(experiment, layout)}"
        ),
        figures=_figures(experiment, result),
        summary=[
            *filter(None, [found.cause, result.range_bias]),
            *_gain(experiment, layout, result),
            *_leaders(experiment, result),
            *_decisions(result, described),
        ],
        cautions=[
            *(each for each in result.warnings if each != result.range_bias),
            *(f"{note}." for note in result.notes),
        ],
        listings=listings[:1] if brief else listings,
    )


def pictures(
    experiment: Experiment, trial: Trial, result: Backtest, processes: int | None
) -> Pictures:
    world = TableWorld(experiment, trial)
    strategies = {"design": Design, "as_run": world.as_run, **BASELINES}
    traced = Tracer(experiment, world, result.runs, result.seed).pictures(strategies, processes)
    found = {each.bin: each for each in result.bins}
    caption = (
        "Each bin has the colour of the treatment that did best in the table. It is strong where "
        "that one is clearly ahead of all the others. Where it is pale, the lead may be luck."
    )
    regret = (
        f"{traced.captions['regret']} These curves take the table as the truth, which flatters "
        "every policy that learns. The gain in the summary does not."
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
        return f"Outcomes are delayed as in “{layout.delay_column}”."
    delay = experiment.deadline_batches if layout.delay is None else layout.delay
    return f"Outcomes come {plural(delay, 'batch')} late."


def _leaders(experiment: Experiment, result: Backtest) -> Iterator[str]:
    """That the best differs is said only where two leaders each clearly beat the other."""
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
        yield "The table does not show that bins need different treatments: the leads may be luck."


def _decisions(result: Backtest, most: int) -> Iterator[str]:
    acting = sorted(filter(usually_gone, result.bins), key=lambda each: -each.rows)
    for bin in acting[:most]:
        gone = {name: bin.treatments[name] for name in usually_gone(bin)}
        shares = sorted(each.eliminated for each in gone.values())
        share = " to ".join(dict.fromkeys(map(percent, (shares[0], shares[-1]))))
        times = (each.eliminated_at_subjects for each in gone.values())
        last = whole(max(time.mean for time in times if time))
        doubtful = [name for name, each in gone.items() if not each.clearly_worse_than]
        yield (
            f"{'' if bin.bin == 'all' else f'In “{bin.bin}”, '}{share} of runs drop "
            f"{quoted(list(gone))}, by about {last} subjects in all."
            + (f" The table does not show {quoted(doubtful)} to be worse." if doubtful else "")
        )


def _gain(experiment: Experiment, layout: TrialColumns, result: Backtest) -> Iterator[str]:
    gained, even = result.welfare_gained.mean, result.welfare_gained_by_even_split
    low, high = result.welfare_gained_with_table_error
    meaning = ", summed over subjects"
    if experiment.welfare.kind == "mean":
        is_more = (experiment.outcome.better == "higher") == (gained >= 0)
        name = experiment.outcome.label or layout.outcome
        meaning = f", which is that much {'more' if is_more else 'less'} “{name}” in total"
    yield (
        f"Against the trial as it was run, the policy {'gains' if gained >= 0 else 'loses'} "
        f"{number(abs(gained))} {_units(experiment)}{meaning} (95% range: {_ends(low, high)})."
    )
    if abs(even) > _NOTABLE * max(abs(gained), high - low):
        yield (
            "The trial gave out its treatments unequally, so an even split that learns nothing "
            f"would itself {'gain' if even > 0 else 'lose'} {number(abs(even))}."
        )
    if abs(result.welfare_gained_at_face_value - gained) > _NOTABLE * (high - low) / 2:
        yield (
            "Each run is valued on rows that it did not learn from. Taking the table as the truth "
            f"would give {number(result.welfare_gained_at_face_value)}."
        )
    if spared := _spared(result):
        yield f"{spared.value} {spared.meaning}."


def _ends(low: float, high: float) -> str:
    """With no minus sign, which is easily missed or misread after “loses”."""
    first, second = (f"a {'loss' if x < 0 else 'gain'} of {number(abs(x))}" for x in (low, high))
    if low < 0 <= high:
        return f"{first} to {second}"
    return span(sorted([abs(low), abs(high)]))


def _units(experiment: Experiment) -> str:
    unit = experiment.outcome.unit
    return unit if unit and experiment.welfare.kind == "mean" else "in welfare"


def _spared(result: Backtest) -> KeyFigure | None:
    fewer = result.fewer_on_clearly_worse_treatment.mean
    if not round(fewer):
        return None
    meaning = f"{'fewer' if fewer > 0 else 'more'} subjects get a clearly worse treatment"
    return KeyFigure(whole(abs(fewer)), meaning)


def _figures(experiment: Experiment, result: Backtest) -> list[KeyFigure]:
    gained = result.welfare_gained.mean
    meaning = (
        f"{_units(experiment)} {'gained' if gained >= 0 else 'lost'} "
        f"(95% range: {_ends(*result.welfare_gained_with_table_error)})"
    )
    if result.welfare_gained_by_even_split > gained / 2 > 0:
        meaning += ", mostly from splitting evenly"
    figures = [KeyFigure(number(abs(gained)), meaning), *filter(None, [_spared(result)])]
    decided = sum(each.decided >= USUALLY for each in result.bins)
    if experiment.allocation.method == "pooled" and not decided:
        return figures
    return [
        *figures,
        KeyFigure(
            f"{decided:,} of {len(result.bins):,}",
            f"bins end with one treatment in at least {percent(USUALLY)} of runs",
        )
        if len(result.bins) > 1
        else KeyFigure(percent(result.bins[0].decided), "of runs end with one treatment"),
    ]


def _listing(experiment: Experiment, result: Backtest, most: int) -> Listing:
    scale, rows = Scale(experiment), []
    largest = {each.bin for each in sorted(result.bins, key=lambda b: -b.rows)[:most]}
    for bin in (each for each in result.bins if each.bin in largest):
        for place, (name, each) in enumerate(bin.treatments.items()):
            at = each.eliminated_at_batch
            rows.append(
                [
                    "" if place else bin.bin,
                    name,
                    scale.show(each.welfare)
                    + " (leads)" * (name == bin.best)
                    + " (clearly worse)" * bool(each.clearly_worse_than),
                    whole(each.rows),
                    whole(each.assigned),
                    percent(each.eliminated),
                    f"{whole(at.mean)} ({span(at.interval, is_count=True)})" if at else "–",
                ]
            )
    headings = ("Bin", "Treatment", scale.label, "In trial", "In replay", "Eliminated", "At batch")
    note = "“Eliminated” is the share of runs. “At batch” is their mean, and the range of 95%."
    if len(result.bins) > most:
        note += f" These are the largest {most} of {len(result.bins):,} bins; --json has them all."
    return Listing("When each treatment went", headings, rows, note)


def _by_covariate(experiment: Experiment, result: Backtest, most: int) -> Listing:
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
    note = "The covariates that moved the allocation most come first. Some of that may be luck."
    return Listing("Who got what", ["Part", "Subjects", *experiment.treatments], shown, note)


def _tile(experiment: Experiment, label: str, bin: BinBacktest | None) -> Tile:
    if bin is None or bin.best is None:
        return Tile(label, None, False, "All level" if bin else "No subjects")
    text = f"“{bin.best}” leads; decided in {percent(bin.decided)} of runs"
    others = (each for name, each in bin.treatments.items() if name != bin.best)
    is_clear = all(bin.best in each.clearly_worse_than for each in others)
    return Tile(label, experiment.treatments.index(bin.best), is_clear, text)
