"""What the policy would have done in a finished trial."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np
from joblib import Parallel, delayed
from numpy.random import SeedSequence, default_rng

from stream_alloc.backtest.resampling import TableWorld, shuffled
from stream_alloc.backtest.trial import Trial
from stream_alloc.engine.editions import policy_of
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.simulation.run import EliminationRecord, Run, run_once
from stream_alloc.simulation.runner import MAX_RUNS, run_many
from stream_alloc.simulation.spread import Spread
from stream_alloc.simulation.world import Floats

SHUFFLES = 40
BOOTSTRAPS = 200
THIN_CELL = 30
_EXPECTED_IN_COHORT = 8  # so many subjects are expected that none at all is no accident

TABLE_AS_TRUTH = (
    "A replay treats the table as the truth, which flatters small differences: whichever "
    "treatment came out ahead by luck is taken to be really better."
)


@dataclass(frozen=True)
class TreatmentBacktest:
    """One treatment in one bin. The times are over the runs that eliminated it."""

    rows: int
    outcomes: int
    welfare: float | None
    assigned: float
    eliminated: float  # the share of runs
    eliminated_at_batch: Spread | None
    eliminated_at_subjects: Spread | None


@dataclass(frozen=True)
class BinBacktest:
    bin: str
    rows: int
    best: str | None  # in the table; None if all are level
    decided: float  # the share of runs that left one treatment
    treatments: dict[str, TreatmentBacktest]


@dataclass(frozen=True)
class Backtest:
    """Welfare is in its own units, summed over subjects. Gains are over the trial as it was run."""

    experiment: str
    runs: int
    seed: int
    rows: int
    subjects: int
    batches: int
    welfare_gained: Spread
    welfare_gained_with_table_error: tuple[float, float]  # a 95% range
    welfare_gained_by_even_split: float
    fewer_on_worse_treatment: Spread
    welfare_gained_by_chance: Spread  # on tables whose treatments were shuffled within bins
    regret: Spread
    regret_as_run: float
    bins: list[BinBacktest]
    notes: list[str]  # on rows that were not read as they stand
    warnings: list[str]


def total_runs(runs: int) -> int:
    return runs + min(runs, SHUFFLES)


def backtest(
    experiment: Experiment,
    trial: Trial,
    *,
    runs: int,
    seed: int = 0,
    processes: int | None = None,
    on_run: Callable[[], object] = lambda: None,
) -> Backtest:
    """The result depends on `seed`, and not on `processes` or on the order of the rows."""
    world = TableWorld(experiment, trial)
    results = run_many(experiment, world, runs=runs, seed=seed, processes=processes, on_run=on_run)
    tasks = (
        delayed(_gain_by_chance)(experiment, trial, seed, number)
        for number in range(min(runs, SHUFFLES))
    )
    by_chance = []
    for gain in Parallel(min(processes or -1, runs), return_as="generator")(tasks):
        by_chance.append(gain)
        on_run()
    gains, fewer = zip(*(_gains(world, run) for run in results), strict=True)
    gaps, evenly = world.truths[0].gaps, world.rows.mean(axis=1, keepdims=True)
    return Backtest(
        experiment=experiment.name,
        runs=runs,
        seed=seed,
        rows=trial.rows,
        subjects=len(trial.bins),
        batches=world.batch_count,
        welfare_gained=Spread.of(gains),
        welfare_gained_with_table_error=_with_table_error(experiment, world, results, seed),
        welfare_gained_by_even_split=float(((world.rows - evenly) * gaps).sum()),
        fewer_on_worse_treatment=Spread.of(fewer),
        welfare_gained_by_chance=Spread.of(by_chance),
        regret=Spread.of(run.regret for run in results),
        regret_as_run=float((world.rows * gaps).sum()),
        bins=list(_bins(experiment, world, results)),
        notes=trial.notes,
        warnings=[TABLE_AS_TRUTH, *_thin_cells(experiment, world), *_absences(experiment, trial)],
    )


def _fewer(world: TableWorld, run: Run) -> Floats:
    """By bin and treatment, against the trial's own shares given to the same subjects."""
    fewer: Floats = run.assigned.sum(axis=1, keepdims=True) * world.shares_as_run - run.assigned
    return fewer


def _gains(world: TableWorld, run: Run) -> tuple[float, float]:
    [truth], fewer = world.truths, _fewer(world, run)
    return float((fewer * truth.gaps).sum()), float((fewer * truth.suboptimal).sum())


def _with_table_error(
    experiment: Experiment, world: TableWorld, runs: list[Run], seed: int
) -> tuple[float, float]:
    """Runs may all agree, and yet the table may be wrong about what their choices were worth."""
    policy, rng = policy_of(experiment), default_rng(seed)
    gains = []
    for run in islice(cycle(runs), BOOTSTRAPS):
        welfare = world.bootstrap_welfare(policy, rng)
        gaps = welfare.max(axis=1, keepdims=True) - welfare
        gains.append(float((_fewer(world, run) * gaps).sum()))
    return Spread.of(gains).interval


def _gain_by_chance(experiment: Experiment, trial: Trial, seed: int, number: int) -> float:
    sequence = SeedSequence(seed, spawn_key=(MAX_RUNS + number,))  # apart from the runs' own
    world = TableWorld(experiment, shuffled(trial, default_rng(sequence)))
    return _gains(world, run_once(experiment, world, sequence))[0]


def _bins(experiment: Experiment, world: TableWorld, runs: list[Run]) -> Iterator[BinBacktest]:
    label, [truth] = Bins(experiment).label, world.truths
    gaps, assigned = truth.gaps, np.mean([run.assigned for run in runs], axis=0)
    exits: defaultdict[tuple[int, int], list[EliminationRecord]] = defaultdict(list)
    for run in runs:
        for each in run.exits:
            exits[each.bin, each.verdict.treatment].append(each)

    def cell(place: tuple[int, int]) -> TreatmentBacktest:
        gone = exits[place]
        return TreatmentBacktest(
            rows=int(world.rows[place]),
            outcomes=int(world.known[place]),
            welfare=float(truth.welfare[place]) if world.known[place] else None,
            assigned=float(assigned[place]),
            eliminated=len(gone) / len(runs),
            eliminated_at_batch=Spread.of(each.batch for each in gone) if gone else None,
            eliminated_at_subjects=Spread.of(each.subjects for each in gone) if gone else None,
        )

    for bin in np.flatnonzero(truth.shares).tolist():
        yield BinBacktest(
            bin=label(bin),
            rows=int(world.rows[bin].sum()),
            best=experiment.treatments[gaps[bin].argmin()] if gaps[bin].any() else None,
            decided=sum(run.decided[bin] for run in runs) / len(runs),
            treatments={name: cell((bin, t)) for t, name in enumerate(experiment.treatments)},
        )


def _thin_cells(experiment: Experiment, world: TableWorld) -> Iterator[str]:
    thin = np.argwhere((world.known < THIN_CELL) & world.rows.any(axis=1, keepdims=True))
    if not len(thin):
        return
    bin, treatment = min(thin.tolist(), key=lambda place: world.known[tuple(place)])
    yield (
        f"Thin cells: {len(thin):,} of the pairs of bin and treatment have fewer than {THIN_CELL} "
        f"outcomes, so their results are mostly luck. The thinnest is "
        f"“{experiment.treatments[treatment]}” in “{Bins(experiment).label(bin)}”, with "
        f"{world.known[bin, treatment]}. Fewer bins would be more reliable."
    )
    if empty := sum(not world.known[tuple(place)] for place in thin):
        yield f"{empty:,} of those pairs have no outcome at all, and draw from their whole bin."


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
