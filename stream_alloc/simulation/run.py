"""One simulated experiment, a whole batch at a time."""

import gc
from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator, SeedSequence, default_rng
from numpy.typing import NDArray

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Estimate, Policy, Stratum, Verdict
from stream_alloc.simulation.losers import LoserWatch
from stream_alloc.simulation.pooling import Pool
from stream_alloc.simulation.strategies import Design, Strategy, StrategyFactory, simulated_policy
from stream_alloc.simulation.whole_batches import BinBatch, HeldBatches
from stream_alloc.simulation.world import Batch, ControlEvent, Floats, World

T = TypeVar("T")

_MOST_FORECASTS = 2000  # at the end of a run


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
    assigned: NDArray[np.int64]  # by treatment
    regret: float
    estimates: dict[int, list[Estimate]]  # by treatment, for watched bins that counted a batch


@dataclass(frozen=True)
class Run:
    """What happened in one simulated experiment.

    Regrets are sums of true gaps over the assignments made, in the welfare's own units.
    """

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


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Keep the garbage collector from walking a run's many bins, which all live until its end."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_collector_paused()
def run_once(
    experiment: Experiment,
    world: World,
    seed: SeedSequence,
    strategy: StrategyFactory = Design,
    *,
    trace: bool = False,
    watched: Container[int] = (),
    policy: Policy[Any] | None = None,
) -> Run:
    """Simulate an experiment once, from its first batch to its last.

    Under one seed, every strategy meets the same batches. A trace does not change the run. It has
    estimates only for the `watched` bins, since they are most of its cost.
    """
    policy = policy or simulated_policy(experiment)
    arrivals_rng, rng, idle_rng = (
        default_rng(SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, stream)))
        for stream in range(3)
    )
    pool = losers = None
    if strategy is Design and experiment.allocation.method == "pooled":
        pool = Pool(experiment)
    if strategy is Design and experiment.stopping and experiment.stopping.drop_losers:
        losers = LoserWatch(experiment)
    truths, bins = world.truths, _BinsOfRun(world, partial(strategy, policy), rng, pool, losers)
    gaps = np.array([truth.gaps for truth in truths])
    given, totals = np.zeros(gaps.shape, np.int64), np.zeros(policy.treatments, np.int64)
    best_eliminated, exits, snapshots = np.zeros(len(world.bins), bool), [], []
    number = subjects = period = 0
    regret = 0.0
    for number, batch in enumerate(world.batches(arrivals_rng), 1):
        if batch.only_if_undecided and bins.is_decided(0):
            break
        subjects, period = subjects + sum(batch.arrivals.values()), batch.period
        estimates = {}
        if losers:
            batch = batch._replace(events=losers.events(number, batch.events))
        for index, bin in bins.concerned(number, batch):
            verdicts = [each for event in batch.events for each in bin.strategy.control(event)]
            is_learning = bin.strategy.needs_outcomes or batch.has_events_ahead or pool or losers
            if batch.arrivals.get(index) or index in batch.substitutes:
                if is_learning:
                    source = rng
                elif index in watched:  # from another stream, so that watching changes nothing
                    source = idle_rng
                else:
                    source = None
                counts = bin.enrol(number, batch, source)
                given[period, index] += counts
                if trace:
                    totals, regret = totals + counts, regret + float(gaps[period, index] @ counts)
            if bin.count(number):
                if is_learning:
                    verdicts += bin.strategy.learn()
                if index in watched:
                    estimates[index] = list(map(policy.estimate, bin.strategy.state.moments))
            for verdict in verdicts:
                exits.append(EliminationRecord(index, number, subjects, verdict))
                if gaps[period, index, verdict.treatment] == 0:
                    best_eliminated[index] = True
                if losers:
                    losers.note_elimination(verdict)
        if losers and losers.dropped:
            best_eliminated |= (gaps[period][:, losers.dropped] == 0).any(axis=1)
        if trace:
            snapshots.append(Snapshot(number, subjects, totals, regret, estimates))
    recommended, shares = bins.recommendations(truths[period].shares, idle_rng)
    return Run(
        subjects=subjects,
        batches=number,
        assigned=given.sum(axis=0),
        regret=float((given * gaps).sum()),
        individual_regret=float((given * [truth.shortfall for truth in truths]).sum()),
        suboptimal_assignments=np.where(gaps > 0, given, 0.0).sum(axis=(0, 1)),
        suboptimal_subjects=float((given * [truth.suboptimal for truth in truths]).sum()),
        out_of_sample_regret=float(shares @ _gaps_of(recommended, gaps[period])),
        recommended=recommended,
        decided=bins.of_each(lambda each: len(each.state.remaining) == 1),
        best_eliminated=best_eliminated.tolist(),
        exits=exits,
        trace=snapshots,
    )


def _gaps_of(recommended: list[int | None], gaps: Floats) -> Floats:
    """How far each bin's recommendation is behind its best. With none, it is the mean gap."""
    choices = [-1 if choice is None else choice for choice in recommended]
    return np.column_stack([gaps, gaps.mean(axis=1)])[np.arange(len(gaps)), choices]


class _BinsOfRun:
    """The bins of one run, made as they are needed.

    A bin costs nothing until its first subject, and nothing in a batch that passes it by.
    """

    def __init__(
        self,
        world: World,
        strategy: Callable[[int, Generator], Strategy],
        rng: Generator,
        pool: Pool | None,
        losers: LoserWatch | None,
    ) -> None:
        self._world, self._strategy, self._rng, self._pool = world, strategy, rng, pool
        self._losers, self._whole = losers, HeldBatches()
        self._occupied: dict[int, _SimulatedBin] = {}
        self._events: list[ControlEvent] = []
        self._due: defaultdict[int, list[int]] = defaultdict(list)  # bins, by batch

    def concerned(self, number: int, batch: Batch) -> Iterator[tuple[int, "_SimulatedBin"]]:
        """The bins in which something can happen in this batch, in order.

        The batch closes when the caller has gone through them all.
        """
        if self._pool:
            self._pool.control(batch.events)
        if any(event.action == "restart" for event in batch.events):
            self._whole.clear()
        everyone = self._occupied if batch.events else ()
        for index in sorted(
            {*batch.arrivals, *batch.substitutes, *self._due.pop(number, ()), *everyone}
        ):
            if index not in self._occupied:
                whole = self._whole if self._pool or self._losers else None
                self._occupied[index] = _SimulatedBin(
                    index, self._newcomer(index), self._world, self._pool, whole
                )
            bin = self._occupied[index]
            yield index, bin
            if (ready_at := bin.ready_at(number)) > number:
                self._due[ready_at].append(index)
        self._events += batch.events
        released = list(self._whole.release(number))
        if self._pool:
            self._pool.close(number, released)
        if self._losers:
            self._losers.close(released)

    def recommendations(self, shares: Floats, rng: Generator) -> tuple[list[int | None], Floats]:
        """Each bin's recommended treatment, and the weight that the bin has in the regret.

        Among many bins, a model is asked about only a sample.
        """
        recommended = self.of_each(lambda each: each.recommend())
        if self._pool:
            if len(shares) > _MOST_FORECASTS:
                shares = rng.multinomial(_MOST_FORECASTS, shares) / _MOST_FORECASTS
            for index in np.flatnonzero(shares).tolist():
                bin = self._occupied.get(index)
                strategy = bin.strategy if bin else self._newcomer(index)
                self._pool.inform(strategy.bin, strategy.state)
                recommended[index] = strategy.recommend()
        return recommended, shares

    def is_decided(self, index: int) -> bool:
        return index in self._occupied and len(self._occupied[index].strategy.state.remaining) == 1

    def of_each(self, read: Callable[[Strategy], T]) -> list[T]:
        """Read a figure from every bin of the world. Those that have had no subject are alike."""
        found = {index: read(bin.strategy) for index, bin in self._occupied.items()}
        everyone = range(len(self._world.bins))
        usual = found[0] if len(found) == len(everyone) else read(self._newcomer(0))
        return [found.get(index, usual) for index in everyone]

    def _newcomer(self, index: int) -> Strategy:
        """The strategy for a bin's first subject, after the control events so far."""
        strategy = self._strategy(self._world.bins[index], self._rng)
        for event in self._events:
            strategy.control(event)
        return strategy


@dataclass(slots=True)
class _PendingBatch:
    """One bin's part of a batch, whose outcomes are on their way."""

    number: int
    delay: int = 0
    strata: list[Stratum] = field(default_factory=list)

    @property
    def ready_at(self) -> int:
        return self.number + self.delay


class _SimulatedBin:
    """A bin's strategy, and its batches whose outcomes are on their way."""

    def __init__(
        self,
        index: int,
        strategy: Strategy,
        world: World,
        pool: Pool | None,
        whole: HeldBatches | None,
    ) -> None:
        self._index, self.strategy, self._world = index, strategy, world
        self._pool, self._whole = pool, whole
        self._pending: dict[int, _PendingBatch] = {}

    def enrol(self, number: int, batch: Batch, rng: Generator | None) -> list[int]:
        """Assign the batch's subjects, and return how many get each treatment.

        With no `rng`, their outcomes are not drawn.
        """
        strategy, pending = self.strategy, _PendingBatch(number)
        if self._pool:
            self._pool.inform(strategy.bin, strategy.state)
        given = self._treat(batch.arrivals.get(self._index, 0), batch, rng, pending)
        if self._pool and self._index in batch.substitutes:
            self._treat(batch.substitutes[self._index], batch, rng, pending)
        if pending.strata:
            strategy.state.open_batches.append(number)
            self._pending[number] = pending
            if self._whole:
                self._whole.hold(BinBatch(number, pending.ready_at, strategy.bin, pending.strata))
        return given

    def _treat(
        self, subjects: int, batch: Batch, rng: Generator | None, pending: _PendingBatch
    ) -> list[int]:
        state = self.strategy.state
        given = [0] * len(state.assigned)
        if not subjects:
            return given
        for counts, chances in self.strategy.deal(subjects, batch.merges):
            assigned, outcomes = {}, {}
            for treatment, count in enumerate(counts):
                if count:
                    state.add_subjects(treatment, count)
                    given[treatment] += count
                if count and rng:
                    response = self._world.treat(rng, batch.period, self._index, treatment, count)
                    if size := response.moments.count + response.missing:
                        assigned[treatment], outcomes[treatment] = size, response.moments
                        pending.delay = max(pending.delay, response.delay)
                        if self._pool:
                            bin = self.strategy.bin
                            self._pool.follow(pending.number, bin, treatment, response)
            if assigned:
                pending.strata.append(Stratum(assigned, outcomes, chances))
        return given

    def ready_at(self, number: int) -> int:
        """The batch after which this one can be counted, or 0 if nothing is awaited of it."""
        return self._pending[number].ready_at if number in self._pending else 0

    def count(self, now: int) -> bool:
        """Count what is ready when the batch `now` closes, and say whether anything was."""
        is_waiting = bool(self.strategy.state.open_batches)
        return is_waiting and self.strategy.count(partial(self._take_if_ready, now))

    def _take_if_ready(self, now: int, number: int) -> list[Stratum] | None:
        return self._pending.pop(number).strata if self._pending[number].ready_at <= now else None
