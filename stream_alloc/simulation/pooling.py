"""The real learner in a simulated run, fed as the allocator's statuses would feed it."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from itertools import chain
from typing import NamedTuple

from stream_alloc.experiment import Experiment
from stream_alloc.learning.learner import Learner
from stream_alloc.policy import BaseBinState, Bins, Moments
from stream_alloc.policy.edition2.cohorts import add_outcomes, cohort_of, revise_outcomes
from stream_alloc.policy.edition2.pooled import Forecaster
from stream_alloc.policy.edition2.state import Cohort, Edition2BinState
from stream_alloc.simulation.whole_batches import BinBatch
from stream_alloc.simulation.world import ControlEvent, Response


class _Coming(NamedTuple):
    """Outcomes of one treatment in one bin and batch, which come at the same time."""

    batch: int
    bin: int
    treatment: int
    outcomes: Moments


class Pool:
    """Runs the learner for all the bins of a simulated run.

    Bins have the experiment's own numbers here, and not their places in the world.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._parts = experiment, cache(Bins(experiment).parts)
        self._is_early = bool(experiment.allocation.early)
        self._forecaster: Forecaster | None
        self._begin(Learner(experiment))

    def control(self, events: Iterable[ControlEvent]) -> None:
        for event in events:
            present = self._learner.experiment
            if event.action == "restart":
                self._begin(Learner(present, self._learner.season + 1))
            elif event.action in ("absent", "add"):
                count = len(present.treatments) + (1 if event.action == "add" else -1)
                treatments = self._experiment.treatments[:count]
                self._learner.experiment = present.model_copy(update={"treatments": treatments})

    def inform(self, bin: int, state: BaseBinState) -> None:
        """Give a bin the forecast of the model in force."""
        assert isinstance(state, Edition2BinState)
        if self._forecaster:
            self._forecaster.inform(state, bin, self._parts)

    def follow(self, batch: int, bin: int, treatment: int, response: Response) -> None:
        """Under `early`, show the learner these subjects now, and their outcomes as they come."""
        if not self._is_early:
            return
        cohort, stand_in = self._cohort(bin, treatment, batch), self._experiment.outcome.missing
        if stand_in != "ignore":
            subjects = response.moments.count + response.missing
            add_outcomes(cohort, batch, Moments.repeated(stand_in, subjects))
        for age, outcomes in response.by_age or [(response.delay, response.moments)]:
            if outcomes.count:
                self._coming[batch + age].append(_Coming(batch, bin, treatment, outcomes))

    def close(self, now: int, whole: Iterable[Iterable[BinBatch]]) -> None:
        """Learn from the batches that have become whole, and fit a model if one is due."""
        stand_in = self._experiment.outcome.missing
        for batch, bin, treatment, outcomes in self._coming.pop(now, ()):
            cohort = self._cohort(bin, treatment, batch)
            if stand_in == "ignore":
                add_outcomes(cohort, batch, outcomes)
            else:
                revise_outcomes(cohort, batch, now - batch, stand_in, outcomes)
        for part in chain.from_iterable(whole):
            self._add(part)
        while self._changed_bins:
            bin, cohorts = self._changed_bins.popitem()
            self._learner.see_cohorts(self._parts(bin), cohorts, now)
        if self._learner.is_due and (model := self._learner.fit()):
            self._forecaster = Forecaster(model)

    def _begin(self, learner: Learner) -> None:
        self._learner = learner
        self._forecaster = None
        self._coming: defaultdict[int, list[_Coming]] = defaultdict(list)  # by when they come
        self._cohorts: defaultdict[int, list[Cohort]] = defaultdict(list)  # by bin
        self._changed_bins: dict[int, list[Cohort]] = {}

    def _add(self, part: BinBatch) -> None:
        stand_in = self._experiment.outcome.missing
        for stratum in part.strata:
            for treatment, known in stratum.outcomes.items():
                self._count(part, treatment, known)
                if stand_in != "ignore" and (absent := stratum.assigned[treatment] - known.count):
                    self._count(part, treatment, Moments.repeated(stand_in, absent))

    def _count(self, part: BinBatch, treatment: int, outcomes: Moments) -> None:
        self._learner.add(self._parts(part.bin), treatment, part.batch, outcomes)
        if self._experiment.allocation.forget and not self._is_early:
            add_outcomes(self._cohort(part.bin, treatment, part.batch), part.batch, outcomes)

    def _cohort(self, bin: int, treatment: int, batch: int) -> Cohort:
        """Find a cohort that is about to change."""
        cohorts = self._changed_bins[bin] = self._cohorts[bin]
        return cohort_of(cohorts, treatment, None, batch, is_followed=self._is_early)
