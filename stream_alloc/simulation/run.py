"""One simulated experiment, a whole batch at a time."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator, SeedSequence, default_rng
from numpy.typing import NDArray

from stream_alloc.engine.editions import policy_of
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Estimate, Policy, Stratum, Verdict
from stream_alloc.simulation.strategies import Design, Strategy, StrategyFactory
from stream_alloc.simulation.world import Batch, Floats, World


class EliminationRecord(NamedTuple):
    """An elimination, at the boundary that closed `batch`, when `subjects` had arrived in all."""

    bin: int
    batch: int
    subjects: int
    verdict: Verdict


class Snapshot(NamedTuple):
    """A run as it stood after one boundary. The totals are since its start."""

    batch: int
    subjects: int
    assigned: NDArray[np.int64]  # by bin and treatment
    regret: float
    estimates: dict[int, list[Estimate]]  # by treatment, for the bins that counted a batch


@dataclass(frozen=True)
class Run:
    """Regrets are sums of true gaps over the assignments made, in the welfare's own units."""

    subjects: int
    batches: int
    assigned: NDArray[np.int64]  # by bin and treatment
    regret: float  # against each bin's best treatment
    individual_regret: float  # against each subject's own best
    suboptimal_assignments: Floats  # by treatment, where it was not its bin's best
    suboptimal_subjects: float  # who did not get their own best
    out_of_sample_regret: float  # of one more subject, who gets their bin's recommendation
    recommended: list[int | None]  # by bin
    decided: list[bool]  # by bin: whether one treatment is left
    best_eliminated: list[bool]  # by bin: whether a treatment that was best at the time went
    exits: list[EliminationRecord]
    trace: list[Snapshot]


def run_once(
    experiment: Experiment,
    world: World,
    seed: SeedSequence,
    strategy: StrategyFactory = Design,
    *,
    trace: bool = False,
    intervals: bool = True,
    policy: Policy[Any] | None = None,
) -> Run:
    """Under one seed, every strategy meets the same batches. A trace does not change the run.

    `intervals` are most of the cost of a trace, and can be left out of it.
    """
    policy = policy or policy_of(experiment)
    arrivals_rng, rng, idle_rng = (
        default_rng(SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, stream)))
        for stream in range(3)
    )
    truths = world.truths
    bin_count, treatments = truths[0].welfare.shape
    bins = [_Bin(strategy(policy, bin, rng), world) for bin in range(bin_count)]
    given = np.zeros((len(truths), bin_count, treatments), np.int64)
    gaps = np.array([truth.gaps for truth in truths])
    best_eliminated, exits, snapshots = [False] * bin_count, [], []
    number = subjects = period = 0
    for number, batch in enumerate(world.batches(arrivals_rng), 1):
        subjects, period = subjects + sum(batch.arrivals), batch.period
        estimates = {}
        for index, bin in enumerate(bins):
            verdicts = [each for event in batch.events for each in bin.strategy.control(event)]
            is_learning = bin.strategy.needs_outcomes or batch.has_events_ahead
            if batch.arrivals[index]:
                source = rng if is_learning else idle_rng if trace else None
                given[period, index] += bin.enrol(number, batch, source)
            if bin.count(number):
                verdicts += bin.strategy.learn() if is_learning else ()
                if trace and intervals:
                    estimates[index] = list(map(policy.estimate, bin.strategy.state.moments))
            for verdict in verdicts:
                exits.append(EliminationRecord(index, number, subjects, verdict))
                best_eliminated[index] |= not gaps[period, index, verdict.treatment]
        if trace:
            regret = float((given * gaps).sum())
            snapshots.append(Snapshot(number, subjects, given.sum(axis=0), regret, estimates))
    recommended = [bin.strategy.recommend() for bin in bins]
    last_gaps = [
        row.mean() if choice is None else row[choice]
        for row, choice in zip(gaps[period], recommended, strict=True)
    ]
    return Run(
        subjects=subjects,
        batches=number,
        assigned=given.sum(axis=0),
        regret=float((given * gaps).sum()),
        individual_regret=float((given * [truth.shortfall for truth in truths]).sum()),
        suboptimal_assignments=np.where(gaps > 0, given, 0.0).sum(axis=(0, 1)),
        suboptimal_subjects=float((given * [truth.suboptimal for truth in truths]).sum()),
        out_of_sample_regret=float(truths[period].shares @ last_gaps),
        recommended=recommended,
        decided=[len(bin.strategy.state.remaining) == 1 for bin in bins],
        best_eliminated=best_eliminated,
        exits=exits,
        trace=snapshots,
    )


class _PendingBatch(NamedTuple):
    ready_at: int
    strata: list[Stratum]


class _Bin:
    """A bin's strategy, and its batches whose outcomes are on their way."""

    def __init__(self, strategy: Strategy, world: World) -> None:
        self.strategy, self._world = strategy, world
        self._pending: dict[int, _PendingBatch] = {}

    def enrol(self, number: int, batch: Batch, rng: Generator | None) -> list[int]:
        """How many get each treatment. With no `rng`, their outcomes are not drawn."""
        state, bin = self.strategy.state, self.strategy.bin
        given, strata, delay = [0] * len(state.assigned), [], 0
        for counts, chances in self.strategy.deal(batch.arrivals[bin], batch.merges):
            assigned, outcomes = {}, {}
            for treatment, count in enumerate(counts):
                if count:
                    state.add_subjects(treatment, count)
                    given[treatment] += count
                    if rng:
                        response = self._world.treat(rng, batch.period, bin, treatment, count)
                        outcomes[treatment] = response.moments
                        assigned[treatment] = response.moments.count + response.missing
                        delay = max(delay, response.delay)
            strata.append(Stratum(assigned, outcomes, chances))
        if rng:
            state.open_batches.append(number)
            self._pending[number] = _PendingBatch(number + delay, strata)
        return given

    def count(self, now: int) -> bool:
        """Count what is ready when the batch `now` closes, and say whether anything was."""
        is_waiting = bool(self.strategy.state.open_batches)
        return is_waiting and self.strategy.count(partial(self._take_if_ready, now))

    def _take_if_ready(self, now: int, number: int) -> list[Stratum] | None:
        return self._pending.pop(number).strata if self._pending[number].ready_at <= now else None
