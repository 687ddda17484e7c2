"""What the policy would have done in a finished trial."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import comb
from statistics import NormalDist

import numpy as np
from joblib import delayed
from numpy.random import SeedSequence, default_rng

from stream_alloc.backtest import crossfit
from stream_alloc.backtest.cautions import THIN_CELL, cautions, range_bias
from stream_alloc.backtest.crossfit import FOLDS, Gain, JudgedRun
from stream_alloc.backtest.finding import TrialFinding, finding_of
from stream_alloc.backtest.resampling import TableWorld, shuffled
from stream_alloc.backtest.trial import Flags, Trial
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.policy.rules import is_full
from stream_alloc.simulation.omissions import omissions
from stream_alloc.simulation.run import EliminationRecord, Run
from stream_alloc.simulation.runner import check_runs, in_parallel
from stream_alloc.simulation.spread import Spread
from stream_alloc.simulation.world import Floats

_MOST_RUNS, _FEWEST_RUNS = 200, 15  # by default
_MANY_CELLS = 1500  # beyond which one split of the rows is enough
_CELL_BATCHES = 360_000  # in all the runs of a default replay
_MOST_SHUFFLES, _RUNS_PER_SHUFFLE = 8, 20
_ERROR = 0.05  # of calling any treatment clearly worse, in any bin
_DECISIVE = 4.0  # standard errors: about what a rule that looks after every batch needs
_RUNS, _SHUFFLES, _JACKKNIFE = range(3)  # the streams of random numbers


@dataclass(frozen=True)
class TreatmentBacktest:
    """How one treatment fared in one bin. The times are over the runs that eliminated it."""

    rows: int
    outcomes: int
    welfare: float | None
    standard_error: float | None
    clearly_worse_than: list[str]
    assigned: float
    eliminated: float  # the share of runs
    eliminated_at_batch: Spread | None
    eliminated_at_subjects: Spread | None


@dataclass(frozen=True)
class BinBacktest:
    """How one bin fared in a replay."""

    bin: str
    rows: int
    best: str | None  # in the table; None if all are level
    decided: float  # the share of runs that left one treatment
    treatments: dict[str, TreatmentBacktest]


@dataclass(frozen=True)
class Backtest:
    """The result of `replay`: what the design would have gained over the trial as it was run.

    Welfare is in its own units, summed over subjects.
    """

    trial: TrialFinding
    experiment: str
    runs: int
    seed: int
    rows: int
    subjects: int
    batches: int
    welfare_gained: Spread  # cross-fitted
    welfare_gained_with_table_error: tuple[float, float]  # a 95% range
    welfare_gained_at_face_value: float  # if the table were the truth
    welfare_gained_by_even_split: float
    welfare_gained_beyond_even_split: Gain
    fewer_on_worse_treatment: Spread
    fewer_on_clearly_worse_treatment: Spread
    welfare_gained_by_chance: Spread  # on tables whose treatments were shuffled within bins
    shuffles: int
    regret: Spread
    regret_as_run: float
    clearly_worse_overall: list[str]  # than another treatment that is given to everyone
    bins: list[BinBacktest]
    notes: list[str]  # on rows that were not read as they stand, and on keys that are left out
    range_bias: str | None  # it is also among the warnings
    warnings: list[str]


def default_runs(experiment: Experiment, trial: Trial) -> int:
    """How many runs to make when the user does not say.

    There are fewer where a run is long. Its gain is then a sum over many bins, and varies less.
    """
    cells = len(np.unique(trial.bins)) * len(experiment.treatments)
    runs = _CELL_BATCHES // (cells * trial.batches) // FOLDS * FOLDS
    return max(FOLDS if cells > _MANY_CELLS else _FEWEST_RUNS, min(_MOST_RUNS, runs))


def total_runs(runs: int) -> int:
    """How many runs a replay makes in all, with those on shuffled tables."""
    return runs + sum(_shuffles(runs))


def backtest(
    experiment: Experiment,
    trial: Trial,
    *,
    runs: int,
    seed: int = 0,
    processes: int | None = None,
    on_run: Callable[[float], object] = lambda gain: None,
) -> Backtest:
    """Run a design many times on a finished trial's rows, and estimate what it would have gained.

    The result depends on `seed`, and not on `processes` or on the order of the rows. After each
    run, `on_run` gets the mean gain so far.
    """
    check_runs(runs, seed)
    world = TableWorld(experiment, trial)
    judged, by_chance = _run_all(experiment, trial, world, runs, seed, processes, on_run)
    results = [each.run for each in judged]
    optimism = np.mean([each.optimism for each in judged], axis=0)
    variances = world.cells.variances(default_rng(SeedSequence(seed, spawn_key=(_JACKKNIFE,))))
    moves = [crossfit.beyond_trial(world, run) for run in results]
    learnt = list(map(crossfit.beyond_even_split, results))
    gains = crossfit.face_values(world, moves)
    [truth], evenly = world.truths, world.rows.mean(axis=1, keepdims=True)
    behind = _clearly_behind(truth.welfare, variances, world.cells.sizes)
    overall = _clearly_behind(
        truth.shares[None] @ truth.welfare,
        truth.shares[None] ** 2 @ variances,
        world.cells.sizes.sum(axis=0, keepdims=True),
        _DECISIVE,
    )
    bias, found = range_bias(experiment, trial), finding_of(experiment, trial)
    warnings = [*cautions(experiment, trial, world), *found.doubts, *filter(None, [bias])]
    return Backtest(
        trial=found,
        experiment=experiment.name,
        runs=runs,
        seed=seed,
        rows=trial.rows,
        subjects=len(trial.bins),
        batches=trial.batches,
        welfare_gained=Spread.of(gains - optimism.sum()),
        welfare_gained_with_table_error=crossfit.honest_gain(
            world, moves, optimism, variances
        ).range,
        welfare_gained_at_face_value=float(gains.mean()),
        welfare_gained_by_even_split=float(((world.rows - evenly) * truth.gaps).sum()),
        welfare_gained_beyond_even_split=crossfit.honest_gain(world, learnt, optimism, variances),
        # Subtracting from zero, unlike negating, never gives −0.0.
        fewer_on_worse_treatment=Spread.of(0 - (each * truth.suboptimal).sum() for each in moves),
        fewer_on_clearly_worse_treatment=Spread.of(
            0 - each[behind.any(axis=2)].sum() for each in moves
        ),
        welfare_gained_by_chance=Spread.of(by_chance),
        shuffles=len(by_chance),
        regret=Spread.of(run.regret for run in results),
        regret_as_run=float((world.rows * truth.gaps).sum()),
        clearly_worse_overall=_named(experiment, overall[0].any(axis=1)),
        bins=list(_bins(experiment, world, results, variances, behind)),
        notes=[*trial.notes, *_left_out(experiment, trial)],
        range_bias=bias,
        warnings=warnings,
    )


def _left_out(experiment: Experiment, trial: Trial) -> Iterator[str]:
    yield from omissions(experiment)
    if is_full(experiment, len(trial.bins) - 1):
        yield "These figures leave out `stopping.subjects`: each run is as large as the trial was"


def _shuffles(runs: int) -> list[int]:
    """How many runs to make on each shuffled table."""
    return [min(runs, FOLDS)] * max(1, min(_MOST_SHUFFLES, runs // _RUNS_PER_SHUFFLE))


def _run_all(
    experiment: Experiment,
    trial: Trial,
    world: TableWorld,
    runs: int,
    seed: int,
    processes: int | None,
    on_run: Callable[[float], object],
) -> tuple[list[JudgedRun], list[float]]:
    """The runs on the table, and the gain on each shuffled copy."""
    shuffles, rounds = _shuffles(runs), crossfit.rounds(runs)

    def seeded(stream: int, number: int) -> SeedSequence:
        return SeedSequence(seed, spawn_key=(stream, number))

    first, *later = (
        delayed(crossfit.cross_fit)(experiment, world, size, seeded(_RUNS, number))
        for number, size in enumerate(rounds)
    )
    slowest = [
        delayed(_gain_by_chance)(experiment, trial, size, seeded(_SHUFFLES, number))
        for number, size in enumerate(shuffles)
    ]
    results = in_parallel([first, *slowest, *later], processes)
    judged: list[JudgedRun] = []
    by_chance, total = [], 0.0
    for result, size in zip(results, [rounds[0], *shuffles, *rounds[1:]], strict=True):
        if isinstance(result, float):
            by_chance.append(result)
        else:
            judged += result
            total += size * _mean_gain(world, result)
        for _ in range(size):
            on_run(total / len(judged))
    return judged, by_chance


def _gain_by_chance(experiment: Experiment, trial: Trial, runs: int, seed: SeedSequence) -> float:
    """The gain that a replay finds in a shuffled table, where there is none to find."""
    for_shuffle, for_runs = seed.spawn(2)
    world = TableWorld(experiment, shuffled(experiment, trial, default_rng(for_shuffle)))
    return _mean_gain(world, crossfit.cross_fit(experiment, world, runs, for_runs))


def _mean_gain(world: TableWorld, judged: Sequence[JudgedRun]) -> float:
    gains = crossfit.face_values(world, [crossfit.beyond_trial(world, each.run) for each in judged])
    return float(gains.mean() - np.mean([each.optimism.sum() for each in judged]))


def _clearly_behind(welfare: Floats, variances: Floats, sizes: Floats, least_z: float = 0) -> Flags:
    """Whether each treatment is significantly behind each rival, by bin, treatment and rival.

    The error is shared among all the comparisons.
    """
    is_thick = sizes >= THIN_CELL
    comparisons = max(1, sum(comb(count, 2) for count in is_thick.sum(axis=1).tolist()))
    z = max(least_z, -NormalDist().inv_cdf(_ERROR / 2 / comparisons))
    gaps = welfare[:, None, :] - welfare[:, :, None]
    is_clear = gaps > z * np.sqrt(variances[:, None, :] + variances[:, :, None])
    behind: Flags = is_clear & is_thick[:, None, :] & is_thick[:, :, None]
    return behind


def _named(experiment: Experiment, chosen: Flags) -> list[str]:
    return [experiment.treatments[each] for each in np.flatnonzero(chosen)]


def _bins(
    experiment: Experiment, world: TableWorld, runs: list[Run], variances: Floats, behind: Flags
) -> Iterator[BinBacktest]:
    label, [truth] = Bins(experiment).label, world.truths
    gaps, assigned = truth.gaps, np.mean([run.assigned for run in runs], axis=0)
    exits: defaultdict[tuple[int, int], list[EliminationRecord]] = defaultdict(list)
    for run in runs:
        for each in run.exits:
            exits[each.bin, each.verdict.treatment].append(each)

    def cell(place: tuple[int, int]) -> TreatmentBacktest:
        gone, has_value, is_thin = exits[place], world.cells.sizes[place], world.is_thin[place[0]]
        return TreatmentBacktest(
            rows=int(world.rows[place]),
            outcomes=int(world.known[place]),
            welfare=float(truth.welfare[place]) if has_value or is_thin else None,
            standard_error=float(np.sqrt(variances[place])) if has_value and not is_thin else None,
            clearly_worse_than=_named(experiment, behind[place]),
            assigned=float(assigned[place]),
            eliminated=len(gone) / len(runs),
            eliminated_at_batch=Spread.of(each.batch for each in gone) if gone else None,
            eliminated_at_subjects=Spread.of(each.subjects for each in gone) if gone else None,
        )

    for bin, number in enumerate(world.bins):
        yield BinBacktest(
            bin=label(number),
            rows=int(world.rows[bin].sum()),
            best=experiment.treatments[gaps[bin].argmin()] if gaps[bin].any() else None,
            decided=sum(run.decided[bin] for run in runs) / len(runs),
            treatments={name: cell((bin, t)) for t, name in enumerate(experiment.treatments)},
        )
