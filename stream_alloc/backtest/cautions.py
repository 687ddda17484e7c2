"""What about a trial's table could mislead whoever reads its replay."""

from collections.abc import Iterator

import numpy as np

from stream_alloc.backtest.resampling import TableWorld
from stream_alloc.backtest.thin_bins import PooledCells
from stream_alloc.backtest.trial import Trial
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.numbers import number, percent
from stream_alloc.presentation.words import plural, quoted
from stream_alloc.simulation.world import Floats

THIN_CELL = 30
_EXPECTED_IN_COHORT = 8  # so many subjects are expected that none at all is no accident
_NO_ACCIDENT = 3.5  # standard errors

_TABLE_AS_TRUTH = (
    "Eliminations and regret take the table as the truth, which flatters small differences. "
    "The gain does not."
)


def cautions(experiment: Experiment, trial: Trial, world: TableWorld) -> list[str]:
    return [
        _TABLE_AS_TRUTH,
        *(_weighted if world.is_thin.any() else _thin_cells)(experiment, world),
        *_left_out(trial),
        *_uneven_losses(experiment, trial),
        *_absences(experiment, trial),
    ]


def range_bias(experiment: Experiment, trial: Trial) -> str | None:
    """How far the outcomes beyond the range move the comparison that they move most."""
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
    fate = "clipped to it" if experiment.outcome.beyond_range == "clip" else "rejected"
    return (
        f"Bias: {plural(beyond, 'outcome')} beyond the range {low:g} to {high:g} "
        f"{'is' if beyond == 1 else 'are'} {fate}. “{experiment.treatments[worst]}” less "
        f"“{experiment.treatments[control]}” is {number(counted[worst])} as counted here, and "
        f"{number(written[worst])} as the table has it. Widen the range if the values are real, "
        "or give --missing if they are codes."
    )


def _thin_cells(experiment: Experiment, world: TableWorld) -> Iterator[str]:
    sizes = world.cells.sizes
    if not (thin := np.count_nonzero(sizes < THIN_CELL)):
        return
    bin, treatment = np.unravel_index(sizes.argmin(), sizes.shape)
    label = Bins(experiment).label(world.bins[bin])
    empty = np.count_nonzero(sizes == 0)
    yield (
        f"Thin cells: {thin:,} of the pairs of bin and treatment have fewer than {THIN_CELL} "
        f"outcomes, so their results are mostly luck. The thinnest is "
        f"“{experiment.treatments[treatment]}” in “{label}”, with {sizes[bin, treatment]:.0f}."
        + (f" The {empty:,} with none draw from their whole bin." if empty > 1 else "")
    )


def _weighted(experiment: Experiment, world: TableWorld) -> Iterator[str]:
    assert isinstance(world.cells, PooledCells)
    share = world.rows[world.is_thin].sum() / world.rows.sum()
    yield (
        f"Thin bins: {percent(share)} of the rows are in bins too small to compare treatments "
        "alone. Their figures come from a model of the whole table, and their gain assumes that "
        "the trial randomised them all alike."
    )
    factors = Bins(experiment).factors
    if names := [factors[each].covariate for each in world.cells.unevenly_randomised(world.rows)]:
        yield (
            f"Confounding: the trial’s treatments depend on {quoted(names)}, so the gain in thin "
            "bins may be wrong. Replay each part that was randomised alike on its own."
        )


def _left_out(trial: Trial) -> Iterator[str]:
    if count := trial.rows - len(trial.bins):
        yield (
            f"The replay leaves out {plural(count, 'row')} ({percent(count / trial.rows)}). It is "
            "biased if the treatments work otherwise for such subjects."
        )


def _uneven_losses(experiment: Experiment, trial: Trial) -> Iterator[str]:
    if experiment.outcome.missing != "ignore":
        return
    sizes = np.bincount(trial.treatments)
    shares = np.bincount(trial.treatments, np.isnan(trial.outcomes)) / sizes
    most, least, mean = shares.argmax(), shares.argmin(), np.isnan(trial.outcomes).mean()
    error = np.sqrt(mean * (1 - mean) * (1 / sizes[most] + 1 / sizes[least]))
    if shares[most] - shares[least] > _NO_ACCIDENT * error:
        yield (
            f"Outcomes are missing for {percent(shares[most])} of “{experiment.treatments[most]}”, "
            f"and {percent(shares[least])} of “{experiment.treatments[least]}”. Ignoring them may "
            "bias the comparison."
        )


def _absences(experiment: Experiment, trial: Trial) -> Iterator[str]:
    """A treatment that ran for only part of a trial is compared with subjects of other times."""
    if trial.cohorts is None:
        return
    sizes = np.bincount(trial.cohorts)
    for index, name in enumerate(experiment.treatments):
        given = np.bincount(trial.cohorts[trial.treatments == index], minlength=len(sizes))
        share = given.sum() / sizes[given > 0].sum()
        if absent := np.count_nonzero((given == 0) & (share * sizes >= _EXPECTED_IN_COHORT)):
            yield (
                f"“{name}” was not given in {absent:,} sizeable cohorts. A replay pools "
                "all cohorts, so a change over time may pass for an effect of this treatment."
            )
