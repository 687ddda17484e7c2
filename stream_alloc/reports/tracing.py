"""Follows simulated runs from start to end, so that a report can chart them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from joblib import delayed
from numpy.random import SeedSequence, default_rng

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.words import plural
from stream_alloc.reports.content import POLICY_NAMES, Curve, IntervalHistory, Pictures
from stream_alloc.simulation.run import Run, run_once
from stream_alloc.simulation.runner import in_parallel
from stream_alloc.simulation.strategies import StrategyFactory
from stream_alloc.simulation.world import Floats, World

MAX_TRACE_CELLS = 20_000_000  # treatments × the bins with subjects in each batch
SHOWN_BINS = 6
_MOST_RUNS, _FEWEST_RUNS, _CELLS_TO_TRACE = 40, 5, 1_000_000
_POINTS = 100


class _Course(NamedTuple):
    """How one run went, measured at evenly spaced numbers of subjects."""

    subjects: Floats
    regret: Floats
    assigned: Floats
    recommended: list[int | None]
    decided: list[bool]


class Tracer:
    """Repeats the first runs of a study, and keeps what happened along the way."""

    def __init__(self, experiment: Experiment, world: World, runs: int, seed: int) -> None:
        self._experiment, self._world, self._seed = experiment, world, seed
        self.runs = min(runs, _MOST_RUNS, max(_FEWEST_RUNS, _CELLS_TO_TRACE // trace_size(world)))
        self.design: list[_Course] = []

    def pictures(
        self, strategies: Mapping[str, StrategyFactory], processes: int | None
    ) -> Pictures:
        """Run each strategy and return the charts' data. Each kind of report adds its own map."""
        tasks = (
            delayed(_course)(self._experiment, self._world, self._sequence(number), strategy)
            for strategy in strategies.values()
            for number in range(self.runs)
        )
        traced: list[_Course] = list(in_parallel(tasks, processes))
        courses = {
            name: traced[place * self.runs :][: self.runs] for place, name in enumerate(strategies)
        }
        design = self.design = courses["design"]
        middle = int(np.argsort([each.regret[-1] for each in design])[self.runs // 2])
        largest = np.argsort(-self._world.truths[0].shares, kind="stable")[:SHOWN_BINS]
        shown = sorted(largest.tolist())
        typical = run_once(
            self._experiment, self._world, self._sequence(middle), trace=True, watched=shown
        )
        mean_of = f"The chart shows the average of {plural(self.runs, 'simulated run')}."
        about_regret = mean_of
        if "ucb1" in strategies:
            about_regret = f"UCB1 and Beta-Thompson are textbook methods, for comparison. {mean_of}"
        return Pictures(
            assigned=_mean(design, [each.assigned for each in design]),
            interval_histories=self._interval_histories(typical, shown),
            regret={
                POLICY_NAMES[name]: _mean(runs, [each.regret for each in runs])
                for name, runs in courses.items()
            },
            tiles=[],
            captions={
                "allocation": mean_of,
                "intervals": f"These charts follow one typical run out of {self.runs:,}.",
                "regret": about_regret,
            },
        )

    def _sequence(self, number: int) -> SeedSequence:
        return SeedSequence(self._seed, spawn_key=(number,))

    def _interval_histories(self, run: Run, shown: list[int]) -> list[IntervalHistory]:
        bins, interval_histories = Bins(self._experiment), []
        for bin in shown:
            steps = [step for step in run.trace if bin in step.estimates]
            if steps:
                welfare = [
                    [
                        (each.welfare, *(each.interval or (None, None)))
                        for each in step.estimates[bin]
                    ]
                    for step in steps
                ]
                exits = {e.verdict.treatment: float(e.subjects) for e in run.exits if e.bin == bin}
                subjects = np.array([step.subjects for step in steps], float)
                label = bins.label(self._world.bins[bin])
                interval_histories.append(
                    IntervalHistory(label, subjects, np.array(welfare, float), exits)
                )
        return interval_histories


def trace_size(world: World) -> int:
    """Estimate how many counts it takes to follow one run, and refuse if they would not fit."""
    size, treatments = 0, world.truths[0].welfare.shape[1]
    for batch in world.batches(default_rng(0)):
        size += treatments * len(batch.arrivals)
        if size > MAX_TRACE_CELLS:
            raise UserError(
                "this experiment is too long to draw in a report, which can follow at most "
                f"{MAX_TRACE_CELLS:,} batches × their bins × treatments; use larger batches"
            )
    return size


def _course(
    experiment: Experiment, world: World, seed: SeedSequence, strategy: StrategyFactory
) -> _Course:
    run = run_once(experiment, world, seed, strategy, trace=True)
    subjects = [0, *(step.subjects for step in run.trace)]
    points = np.linspace(0, run.subjects, _POINTS + 1)
    totals = np.array([step.assigned for step in run.trace])
    return _Course(
        subjects=points,
        regret=np.interp(points, subjects, [0, *(step.regret for step in run.trace)]),
        assigned=np.column_stack([np.interp(points, subjects, [0, *each]) for each in totals.T]),
        recommended=run.recommended,
        decided=run.decided,
    )


def _mean(courses: Sequence[_Course], values: Sequence[Floats]) -> Curve:
    return Curve(np.mean([each.subjects for each in courses], axis=0), np.mean(values, axis=0))
