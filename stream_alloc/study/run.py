"""One simulated experiment, a whole batch at a time."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence, default_rng
from numpy.typing import NDArray

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Estimate, Moments, Policy, Verdict
from stream_alloc.study.strategies import Design, Strategy, StrategyFactory
from stream_alloc.study.world import Floats, Response, World


class Exit(NamedTuple):
    """An elimination, at the boundary that closed `batch`, when `subjects` had arrived in all."""

    bin: int
    batch: int
    subjects: int
    verdict: Verdict


class Step(NamedTuple):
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
    exits: list[Exit]
    trace: list[Step]


def run_once(
    experiment: Experiment,
    world: World,
    seed: SeedSequence,
    strategy: StrategyFactory = Design,
    *,
    trace: bool = False,
    policy: Policy | None = None,
) -> Run:
    """Under one seed, every strategy meets the same batches. A trace does not change the run."""
    policy = policy or Policy(experiment)
    arrivals_rng, rng, idle_rng = (
        default_rng(SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, stream)))
        for stream in range(3)
    )
    truths, missing = world.truths, experiment.outcome.missing
    stand_in = None if missing == "ignore" else missing
    bins, treatments = truths[0].welfare.shape
    ledgers = [_Ledger(strategy(policy, treatments, bin, rng), stand_in) for bin in range(bins)]
    given = [[[0] * treatments for _ in range(bins)] for _ in truths]
    gaps = np.array([truth.gaps for truth in truths])
    best_eliminated, exits, steps = [False] * bins, [], []
    batch = subjects = period = 0
    for batch, (arrivals, period) in enumerate(world.batches(arrivals_rng), 1):
        subjects += sum(arrivals)
        estimates = {}
        for bin, ledger in enumerate(ledgers):
            state, learning = ledger.strategy, ledger.strategy.needs_outcomes
            if arrivals[bin]:
                responses = {}
                for treatment, count in enumerate(state.allocate(arrivals[bin])):
                    if not count:
                        continue
                    state.assigned[treatment] += count
                    given[period][bin][treatment] += count
                    if learning or trace:
                        source = rng if learning else idle_rng
                        responses[treatment] = world.treat(source, period, bin, treatment, count)
                ledger.expect(batch, responses)
            if not ledger.count(batch):
                continue
            for verdict in state.learn() if learning else ():
                exits.append(Exit(bin, batch, subjects, verdict))
                best_eliminated[bin] |= not gaps[period, bin, verdict.treatment]
            if trace:
                estimates[bin] = [policy.estimate(each) for each in state.moments]
        if trace:
            so_far = np.array(given)
            regret = float((so_far * gaps).sum())
            steps.append(Step(batch, subjects, so_far.sum(axis=0), regret, estimates))
    counts = np.array(given)
    recommended = [ledger.strategy.recommend() for ledger in ledgers]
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
        decided=[len(ledger.strategy.remaining) == 1 for ledger in ledgers],
        best_eliminated=best_eliminated,
        exits=exits,
        trace=steps,
    )


class _Ledger:
    """Counts a bin's batches as the engine does: whole, and in order."""

    def __init__(self, strategy: Strategy, stand_in: float | None) -> None:
        self.strategy = strategy
        self._stand_in = stand_in
        self._open: deque[tuple[int, dict[int, Response]]] = deque()

    def expect(self, batch: int, responses: dict[int, Response]) -> None:
        if responses:
            self._open.append((batch + max(each.delay for each in responses.values()), responses))

    def count(self, batch: int) -> bool:
        """Count what is ready when `batch` closes, and say whether anything was."""
        counted = False
        while self._open and self._open[0][0] <= batch:
            for treatment, response in self._open.popleft()[1].items():
                moments = self.strategy.moments[treatment]
                moments.merge(response.moments)
                if self._stand_in is not None:
                    moments.merge(Moments.repeated(self._stand_in, response.missing))
            counted = True
        return counted
