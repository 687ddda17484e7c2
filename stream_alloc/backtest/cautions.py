"""Warns of anything in a trial's table that could mislead whoever reads its replay."""

from collections.abc import Iterator

import numpy as np

from stream_alloc.backtest.as_run import NO_ACCIDENT
from stream_alloc.backtest.resampling import TableWorld
from stream_alloc.backtest.thin_bins import PooledCells
from stream_alloc.backtest.trial import Trial
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.numbers import number, percent
from stream_alloc.presentation.words import plural, quoted
from stream_alloc.simulation.world import Floats

THIN_CELL = 30

_TABLE_AS_TRUTH = (
    "Some of the differences in your table are luck. The gain is corrected for that. The other "
    "figures, such as how often a treatment is dropped, are not, so they make small differences "
    "look easier to find than they are."
)


def cautions(experiment: Experiment, trial: Trial, world: TableWorld) -> list[str]:
    """List the warnings that apply to this table."""
    about_small_bins = _weighted if world.is_thin.any() else _thin_cells
    return [
        _TABLE_AS_TRUTH,
        *about_small_bins(experiment, world),
        *_left_out(trial),
        *_uneven_losses(experiment, trial),
    ]


def range_bias(experiment: Experiment, trial: Trial) -> str | None:
    """Warn of outcomes outside the range, and show the comparison that they change most."""
    low, high = experiment.outcome.range
    if not (beyond := int(np.count_nonzero((trial.written < low) | (trial.written > high)))):
        return None
    control, stand_in = experiment.control_index, experiment.outcome.missing

    def differences(outcomes: Floats) -> Floats:
        if stand_in != "ignore":
            outcomes = np.where(np.isnan(outcomes) & ~trial.rejected, stand_in, outcomes)
        given = (trial.treatments == each for each in range(len(experiment.treatments)))
        means = np.array([np.nanmean(outcomes[rows]) for rows in given])
        return np.asarray(means - means[control])

    counted, written = differences(trial.outcomes), differences(trial.written)
    others = (each for each in range(len(counted)) if each != control)
    worst = max(others, key=lambda each: abs(counted[each] - written[each]))
    is_clipped = experiment.outcome.beyond_range == "clip"
    fate = "counted as the nearest end of the range" if is_clipped else "rejected"
    return (
        f"Your table has {plural(beyond, 'outcome')} outside the range {low:g} to {high:g}. Such "
        f"an outcome is {fate}, which can bias the comparison. The difference of "
        f"“{experiment.treatments[worst]}” from “{experiment.treatments[control]}” is "
        f"{number(counted[worst])} as counted here, and {number(written[worst])} with the values "
        "as written. If those values are real, widen the range. If they are codes for “unknown”, "
        "list them with --missing."
    )


def _thin_cells(experiment: Experiment, world: TableWorld) -> Iterator[str]:
    sizes = world.cells.sizes
    if not (thin := np.count_nonzero(sizes < THIN_CELL)):
        return
    bin, treatment = np.unravel_index(sizes.argmin(), sizes.shape)
    label = Bins(experiment).label(world.bins[bin])
    empty = np.count_nonzero(sizes == 0)
    text = (
        f"In {plural(int(thin), 'case')}, a treatment has fewer than {THIN_CELL} outcomes in a "
        "bin, so its results there are mostly luck. The fewest are for "
        f"“{experiment.treatments[treatment]}” in “{label}”, which has {sizes[bin, treatment]:.0f}."
    )
    if empty > 1:
        text += (
            f" In {empty:,} cases it has none, and the replay borrows the outcomes of the bin’s "
            "other treatments."
        )
    yield text


def _weighted(experiment: Experiment, world: TableWorld) -> Iterator[str]:
    assert isinstance(world.cells, PooledCells)
    share = world.rows[world.is_thin].sum() / world.rows.sum()
    yield (
        f"{percent(share)} of the rows are in bins that are too small to compare treatments on "
        "their own. The figures for those bins come from a model of the whole table. Their gain is "
        "right only if the real trial gave each treatment the same chance in all of those bins."
    )
    if world.is_weighted:
        yield (
            "In those bins, only the gain allows for the trial’s changing shares. Their other "
            "figures may mistake a change over time for an effect of a treatment."
        )
        return
    factors = Bins(experiment).factors
    if names := [factors[each].covariate for each in world.cells.unevenly_randomised(world.rows)]:
        yield (
            f"The treatments that the real trial gave depend on {quoted(names)}, so the gain in "
            "small bins may be wrong. Split the table into parts in which every subject had the "
            "same chances, and replay each part on its own."
        )


def _left_out(trial: Trial) -> Iterator[str]:
    if count := trial.rows - len(trial.bins):
        yield (
            f"The replay leaves out {plural(count, 'row')} ({percent(count / trial.rows)}). Its "
            "figures are biased if the treatments work differently for those subjects."
        )


def _uneven_losses(experiment: Experiment, trial: Trial) -> Iterator[str]:
    if experiment.outcome.missing != "ignore":
        return
    sizes = np.bincount(trial.treatments)
    shares = np.bincount(trial.treatments, np.isnan(trial.outcomes)) / sizes
    most, least, mean = shares.argmax(), shares.argmin(), np.isnan(trial.outcomes).mean()
    error = np.sqrt(mean * (1 - mean) * (1 / sizes[most] + 1 / sizes[least]))
    if shares[most] - shares[least] > NO_ACCIDENT * error:
        yield (
            f"Outcomes are missing for {percent(shares[most])} of the subjects who got "
            f"“{experiment.treatments[most]}”, but for {percent(shares[least])} of those who got "
            f"“{experiment.treatments[least]}”. Ignoring missing outcomes may bias the comparison."
        )
