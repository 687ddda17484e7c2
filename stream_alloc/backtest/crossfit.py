"""Runs that learn from some of a table's rows, and are valued on the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence, default_rng

from stream_alloc.backtest.resampling import TableWorld
from stream_alloc.experiment import Experiment
from stream_alloc.simulation.run import Run, run_once
from stream_alloc.simulation.strategies import simulated_policy
from stream_alloc.simulation.world import Floats

FOLDS = 5
_Z_95 = 1.96


class JudgedRun(NamedTuple):
    """A run, and how far the rows that it learnt from flatter its choices."""

    run: Run
    # By bin: how much more its choices are worth in the whole table than in the rows that it
    # never saw.
    optimism: Floats


@dataclass(frozen=True)
class Gain:
    """A gain in welfare, with a 95% range that allows for chance in the runs and in the table."""

    mean: float
    range: tuple[float, float]


def rounds(runs: int) -> list[int]:
    """The number of runs in each split of the table. The last takes what is left over."""
    whole = max(0, runs // FOLDS - 1)
    return [FOLDS] * whole + [runs - FOLDS * whole]


def cross_fit(
    experiment: Experiment, world: TableWorld, runs: int, seed: SeedSequence
) -> list[JudgedRun]:
    """Split the rows into folds, and make a run with each fold held out."""
    folds, policy = max(2, runs), simulated_policy(experiment)
    dealt = world.cells.deal(folds, default_rng(seed))
    judged = []
    for fold, held_out in enumerate(world.cells.held_out(dealt, folds)[:runs]):
        sequence = SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, fold))
        run = run_once(experiment, world.drawing_on(dealt != fold), sequence, policy=policy)
        flattery = world.cells.welfare - held_out
        judged.append(JudgedRun(run, (beyond_even_split(run) * flattery).sum(axis=1)))
    return judged


def beyond_even_split(run: Run) -> Floats:
    """How many more subjects a run gave each treatment in each bin than an even split would."""
    moved: Floats = run.assigned - run.assigned.mean(axis=1, keepdims=True)
    return moved


def beyond_trial(world: TableWorld, run: Run) -> Floats:
    """How many more subjects a run gave each treatment in each bin than the trial would have."""
    moved: Floats = run.assigned - run.assigned.sum(axis=1, keepdims=True) * world.shares_as_run
    return moved


def face_values(world: TableWorld, moves: Sequence[Floats]) -> Floats:
    """Each run's gain, if the table were the truth."""
    return np.array([0 - (each * world.truths[0].gaps).sum() for each in moves])


def honest_gain(
    world: TableWorld, moves: Sequence[Floats], optimism: Floats, variances: Floats
) -> Gain:
    """The mean gain less its optimism, with a range.

    The table's error enters twice: in what the choices are worth, and in which were made. By
    Stein's identity, the second has about the size of the optimism.
    """
    gains = face_values(world, moves)
    mean = float(gains.mean() - optimism.sum())
    of_table = (np.mean(np.square(moves), axis=0) * variances).sum() + (optimism**2).sum()
    margin = _Z_95 * sqrt(of_table + gains.var())
    return Gain(mean, (mean - margin, mean + margin))
