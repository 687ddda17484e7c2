"""One simulated experiment, a whole batch at a time."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import SeedSequence, default_rng
from numpy.typing import NDArray

from stream_alloc.engine.editions import policy_of
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Estimate, Policy, Stratum, Verdict
from stream_alloc.simulation.strategies import Design, StrategyFactory
from stream_alloc.simulation.world import Floats, Response, World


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
    bins, treatments = truths[0].welfare.shape
    strategies = [strategy(policy, bin, rng) for bin in range(bins)]
    pending = [_PendingBatches() for _ in range(bins)]
    given = [[[0] * treatments for _ in range(bins)] for _ in truths]
    gaps = np.array([truth.gaps for truth in truths])
    best_eliminated, exits, steps = [False] * bins, [], []
    batch = subjects = period = 0
    for batch, (arrivals, period) in enumerate(world.batches(arrivals_rng), 1):
        subjects += sum(arrivals)
        estimates = {}
        for bin, allocator in enumerate(strategies):
            state, learning = allocator.state, allocator.needs_outcomes
            responses = {}
            for treatment, count in enumerate(
                allocator.allocate(arrivals[bin]) if arrivals[bin] else ()
            ):
                if not count:
                    continue
                state.add_subjects(treatment, count)
                given[period][bin][treatment] += count
                if learning or trace:
                    source = rng if learning else idle_rng
                    responses[treatment] = world.treat(source, period, bin, treatment, count)
            if responses:
                state.open_batches.append(batch)
                pending[bin].add(batch, responses)
            if not state.open_batches or not policy.count_batches(
                state, partial(pending[bin].take_if_ready, batch)
            ):
                continue
            for verdict in allocator.learn() if learning else ():
                exits.append(EliminationRecord(bin, batch, subjects, verdict))
                best_eliminated[bin] |= not gaps[period, bin, verdict.treatment]
            if trace and intervals:
                estimates[bin] = [policy.estimate(each) for each in state.moments]
        if trace:
            so_far = np.array(given)
            regret = float((so_far * gaps).sum())
            steps.append(Snapshot(batch, subjects, so_far.sum(axis=0), regret, estimates))
    counts = np.array(given)
    recommended = [each.recommend() for each in strategies]
    last_gaps = [
        row.mean() if choice is None else row[choice]
        for row, choice in zip(gaps[period], recommended, strict=True)
    ]
    return Run(
        subjects=subjects,
        batches=batch,
        assigned=counts.sum(axis=0),
        regret=float((counts * gaps).sum()),
        individual_regret=float((counts * [truth.shortfall for truth in truths]).sum()),
        suboptimal_assignments=np.where(gaps > 0, counts, 0.0).sum(axis=(0, 1)),
        suboptimal_subjects=float((counts * [truth.suboptimal for truth in truths]).sum()),
        out_of_sample_regret=float(truths[period].shares @ last_gaps),
        recommended=recommended,
        decided=[len(each.state.remaining) == 1 for each in strategies],
        best_eliminated=best_eliminated,
        exits=exits,
        trace=steps,
    )


class _PendingBatches:
    """A bin's batches whose outcomes are on their way."""

    def __init__(self) -> None:
        self._batches: dict[int, tuple[int, Stratum]] = {}

    def add(self, batch: int, responses: dict[int, Response]) -> None:
        stratum = Stratum(
            {each: found.moments.count + found.missing for each, found in responses.items()},
            {each: found.moments for each, found in responses.items()},
        )
        self._batches[batch] = batch + max(each.delay for each in responses.values()), stratum

    def take_if_ready(self, now: int, batch: int) -> list[Stratum] | None:
        return [self._batches.pop(batch)[1]] if self._batches[batch][0] <= now else None
