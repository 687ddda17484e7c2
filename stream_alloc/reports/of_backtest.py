"""The report of a replay."""

from collections.abc import Iterator

from stream_alloc.backtest.backtest import Backtest, BinBacktest
from stream_alloc.backtest.resampling import TableWorld
from stream_alloc.backtest.trial import Trial, TrialColumns
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.numbers import number, percent, span, whole
from stream_alloc.presentation.scale import Scale
from stream_alloc.presentation.words import plural, quoted
from stream_alloc.reports.content import (
    LISTED_BINS,
    KeyFigure,
    Listing,
    Pictures,
    ReportText,
    Tile,
    first_bins,
)
from stream_alloc.reports.tracing import Tracer, with_map
from stream_alloc.simulation.strategies import BASELINES, Design

_USUALLY = 0.5
_NOTABLE = 0.25
_DESCRIBED_BINS = 6


def findings(experiment: Experiment, layout: TrialColumns, result: Backtest) -> ReportText:
    acting = [each for each in result.bins if _usually_gone(each)]
    summary = _decisions(result, acting) if acting else _no_decisions(experiment, result)
    return ReportText(
        headline=_headline(result, len(acting)),
        basis=(
            f"{plural(result.runs, 'run')} (seed {result.seed}) of {result.subjects:,} subjects, "
            f"resampled from the table’s {result.rows:,} rows, in "
            f"{plural(result.batches, 'batch')}. {_timing(experiment, layout)}"
        ),
        figures=_figures(result),
        summary=[*summary, *_gain(experiment, layout, result)],
        cautions=[*result.warnings, *(f"{note}." for note in result.notes)],
        listings=[_listing(experiment, result)],
    )


def pictures(
    experiment: Experiment, trial: Trial, result: Backtest, processes: int | None
) -> Pictures:
    world = TableWorld(experiment, trial)
    strategies = {"design": Design, "as_run": world.as_run, **BASELINES}
    traced = Tracer(experiment, world, result.runs, result.seed).pictures(strategies, processes)
    found, bins = {each.bin: each for each in result.bins}, Bins(experiment)
    tiles = [
        _tile(experiment, label, found.get(label)) for label in map(bins.label, range(len(bins)))
    ]
    caption = (
        "Each bin has the colour of the treatment that did best in the table. It is strong where "
        "most runs ended with one treatment. Where it is pale, the lead may be luck."
    )
    return with_map(traced, tiles, caption)


def _usually_gone(bin: BinBacktest) -> list[str]:
    return [name for name, each in bin.treatments.items() if each.eliminated >= _USUALLY]


def _headline(result: Backtest, acting: int) -> str:
    # What a gain must pass if it is to be owed to learning, and to more than luck.
    bar = result.welfare_gained_by_even_split + max(0, result.welfare_gained_by_chance.interval[1])
    where = f" in {acting:,} of {len(result.bins):,} bins" if len(result.bins) > 1 else ""
    if acting and result.welfare_gained.mean > bar:
        return f"The policy would have stopped a worse treatment{where}"
    if acting:
        return f"The policy would have stopped a treatment{where}, but its gain may be luck"
    if result.welfare_gained_with_table_error[0] > bar and result.welfare_gained.interval[0] > bar:
        return "The policy would have favoured better treatments, but seldom ruled one out"
    return "Little or nothing can be decided from this trial"


def _timing(experiment: Experiment, layout: TrialColumns) -> str:
    if layout.delay_column:
        return f"Outcomes are delayed as in “{layout.delay_column}”."
    delay = experiment.deadline_batches if layout.delay is None else layout.delay
    return f"Outcomes come {plural(delay, 'batch')} late."


def _decisions(result: Backtest, acting: list[BinBacktest]) -> Iterator[str]:
    leaders = {each.best for each in result.bins if each.best}
    if len(leaders) > 1:
        is_clear = any(name in leaders for each in acting for name in _usually_gone(each))
        yield (
            "The best treatment in the table differs by bin"
            + (
                ": one that leads in one bin is dropped in another."
                if is_clear
                else ", perhaps by luck."
            )
        )
    for bin in sorted(acting, key=lambda each: -each.rows)[:_DESCRIBED_BINS]:
        gone = _usually_gone(bin)
        left = [name for name in bin.treatments if name not in gone]
        times = [bin.treatments[name].eliminated_at_subjects for name in gone]
        last = whole(max(time.mean for time in times if time))
        ending = f"leaving {quoted(left)}" if left else "though not all in the same run"
        ending += " too close to call" * (len(left) > 1)
        yield (
            f"{'Most' if bin.bin == 'all' else f'In “{bin.bin}”, most'} runs drop {quoted(gone)} "
            f"once about {last} subjects have arrived in all, {ending}."
        )


def _no_decisions(experiment: Experiment, result: Backtest) -> Iterator[str]:
    most = max(each.eliminated for bin in result.bins for each in bin.treatments.values())
    seen = f"No treatment is eliminated from a bin in more than {percent(most)} of runs"
    cause = "The differences are too small for this many subjects and this delay."
    if experiment.elimination.rule == "paper":
        cause = "The rule “paper” needs far more subjects than “anytime” does."
    elif experiment.allocation.method == "thompson":
        cause = "“thompson” gives a trailing treatment too few subjects to rule it out soon."
    yield (
        f"{seen if most else 'No run eliminates any treatment'}. {cause} "
        "This does not show that the treatments are equal."
    )


def _gain(experiment: Experiment, layout: TrialColumns, result: Backtest) -> Iterator[str]:
    gained, chance = result.welfare_gained.mean, result.welfare_gained_by_chance
    fewer, even = result.fewer_on_worse_treatment.mean, result.welfare_gained_by_even_split
    low, high = result.welfare_gained_with_table_error
    units = "summed over subjects"
    if experiment.welfare.kind == "mean":
        is_more = (experiment.outcome.better == "higher") == (gained >= 0)
        units = f"which is that much {'more' if is_more else 'less'} “{layout.outcome}” in total"
    yield (
        f"Against the trial as it was run, the policy {'gains' if gained >= 0 else 'loses'} "
        f"{number(abs(gained))} in welfare, {units}. The gain’s 95% range is {number(low)} to "
        f"{number(high)}, allowing for chance both in the runs and in the table."
    )
    yield (
        f"{whole(abs(fewer))} {'fewer' if fewer >= 0 else 'more'} subjects get a treatment that "
        "did worse in the table than their bin’s best. In 95% of runs, the number spared is "
        f"{span(result.fewer_on_worse_treatment.interval, is_count=True)}."
    )
    if abs(even) > _NOTABLE * max(abs(gained), high - low):
        yield (
            "The trial gave out its treatments unequally, so an even split that learns nothing "
            f"would itself {'gain' if even > 0 else 'lose'} {number(abs(even))}."
        )
    yield (
        "With the treatments shuffled, so that none has any effect, a replay reports a gain of "
        f"{number(chance.mean)} ({span(chance.interval)}). "
        + (
            "The gain above is well beyond that."
            if low > max(0, chance.interval[1])
            else "The gain above is not clearly beyond that, so do not count on it."
        )
    )


def _figures(result: Backtest) -> list[KeyFigure]:
    gained, fewer = result.welfare_gained.mean, result.fewer_on_worse_treatment
    low, high = map(number, result.welfare_gained_with_table_error)
    meaning = f"welfare gained (95% range: {low} to {high})"
    if result.welfare_gained_by_even_split > gained / 2 > 0:
        meaning += ", mostly from splitting evenly"
    decided = sum(each.decided >= _USUALLY for each in result.bins)
    spared = span(fewer.interval, is_count=True)
    return [
        KeyFigure(number(gained), meaning),
        KeyFigure(whole(fewer.mean), f"fewer subjects on a worse treatment ({spared})"),
        KeyFigure(f"{decided:,} of {len(result.bins):,}", "bins usually end with one treatment")
        if len(result.bins) > 1
        else KeyFigure(percent(result.bins[0].decided), "of runs end with one treatment"),
    ]


def _listing(experiment: Experiment, result: Backtest) -> Listing:
    scale, rows = Scale(experiment), []
    largest = {each.bin for each in sorted(result.bins, key=lambda b: -b.rows)[:LISTED_BINS]}
    for bin in (each for each in result.bins if each.bin in largest):
        for place, (name, each) in enumerate(bin.treatments.items()):
            at = each.eliminated_at_batch
            rows.append(
                [
                    "" if place else bin.bin,
                    name,
                    scale.show(each.welfare) + " (best)" * (name == bin.best),
                    whole(each.rows),
                    whole(each.assigned),
                    percent(each.eliminated),
                    f"{whole(at.mean)} ({span(at.interval, is_count=True)})" if at else "–",
                ]
            )
    headings = ("Bin", "Treatment", scale.label, "In trial", "In replay", "Eliminated", "At batch")
    note = (
        "“Eliminated” is the share of runs. The batch is the mean over those runs, with the "
        f"range of 95% of them. {first_bins(len(result.bins))}"
    )
    return Listing("When each treatment went", headings, rows, note.strip())


def _tile(experiment: Experiment, label: str, bin: BinBacktest | None) -> Tile:
    if bin is None or bin.best is None:
        return Tile(label, None, False, "All level" if bin else "No subjects")
    text = f"“{bin.best}” leads; decided in {percent(bin.decided)} of runs"
    return Tile(label, experiment.treatments.index(bin.best), bin.decided >= _USUALLY, text)
