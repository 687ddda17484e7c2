"""Many seeded runs, on all cores."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, sqrt
from statistics import fmean, stdev
from typing import Any

from joblib import Parallel, cpu_count, delayed
from numpy.random import SeedSequence

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.simulation.run import Run, run_once
from stream_alloc.simulation.strategies import Design, StrategyFactory, simulated_policy
from stream_alloc.simulation.world import World

MAX_RUNS = 100_000
_TASKS_PER_PROCESS = 20


@dataclass(frozen=True)
class Measure:
    """A mean over runs, with its standard error if there is more than one run."""

    mean: float
    standard_error: float | None

    @classmethod
    def of(cls, values: Iterable[float]) -> "Measure":
        numbers = [float(value) for value in values]
        error = stdev(numbers) / sqrt(len(numbers)) if len(numbers) > 1 else None
        return cls(fmean(numbers), error)


def check_runs(runs: int, seed: int) -> None:
    if not 1 <= runs <= MAX_RUNS:
        raise UserError(f"the number of runs must be from 1 to {MAX_RUNS:,}, not {runs}")
    if seed < 0:
        raise UserError(f"the seed must not be negative, but is {seed}")


def in_parallel(tasks: Iterable[Any], processes: int | None) -> Iterator[Any]:
    """The results of joblib's delayed calls, in order. By default there is a process a core."""
    tasks = list(tasks)
    processes = max(1, min(processes or cpu_count(), len(tasks)))
    # Left to itself, joblib passes large arrays through files. On a busy machine its resource
    # tracker then races to delete them, and prints tracebacks.
    yield from Parallel(processes, return_as="generator", batch_size=1, max_nbytes=None)(tasks)


def run_many(
    experiment: Experiment,
    world: World,
    strategy: StrategyFactory = Design,
    *,
    runs: int,
    seed: int = 0,
    processes: int | None = None,
    on_run: Callable[[Any], object] = lambda kept: None,
    keep: Callable[[Run], Any] = lambda run: run,
) -> list[Any]:
    """Simulate an experiment many times, and return what `keep` takes from each run.

    Run number i depends only on `seed` and i.
    """
    check_runs(runs, seed)
    processes = max(1, min(processes or cpu_count(), runs))
    size = ceil(runs / (processes * _TASKS_PER_PROCESS))
    cuts = [0, *range(1, runs, size), runs]  # the first run goes alone, for a first estimate
    tasks = (
        delayed(_run_some)(experiment, world, strategy, seed, range(*ends), keep)
        for ends in pairwise(cuts)
    )
    results = []
    for finished in in_parallel(tasks, processes):
        for run in finished:
            results.append(run)
            on_run(run)
    return results


def _run_some(
    experiment: Experiment,
    world: World,
    strategy: StrategyFactory,
    seed: int,
    numbers: range,
    keep: Callable[[Run], Any],
) -> list[Any]:
    policy = simulated_policy(experiment)
    seeds = (SeedSequence(seed, spawn_key=(number,)) for number in numbers)
    return [keep(run_once(experiment, world, each, strategy, policy=policy)) for each in seeds]
