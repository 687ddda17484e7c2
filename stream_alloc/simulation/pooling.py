"""The real learner in a simulated run, fed as the allocator's statuses would feed it."""

from collections import deque
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from stream_alloc.experiment import Experiment
from stream_alloc.learning.learner import Learner
from stream_alloc.policy import BaseBinState, Bins, Moments, Stratum
from stream_alloc.policy.edition2.pooled import Forecaster
from stream_alloc.policy.edition2.state import Edition2BinState
from stream_alloc.simulation.world import ControlEvent


class _Held(NamedTuple):
    """One bin's part of a batch, kept until the learner may see it."""

    batch: int
    ready_at: int
    bin: int
    strata: Sequence[Stratum]


class Pool:
    """Runs the learner for all the bins of a simulated run.

    Bins have the experiment's own numbers here, and not their places in the world.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._parts = experiment, cache(Bins(experiment).parts)
        self._learner = Learner(experiment)
        self._forecaster: Forecaster | None = None
        self._held: deque[list[_Held]] = deque()  # by batch

    def control(self, events: Iterable[ControlEvent]) -> None:
        for event in events:
            present = self._learner.experiment
            if event.action == "restart":
                self._learner, self._forecaster = Learner(present, self._learner.season + 1), None
                self._held.clear()
            elif event.action in ("absent", "add"):
                count = len(present.treatments) + (1 if event.action == "add" else -1)
                treatments = self._experiment.treatments[:count]
                self._learner.experiment = present.model_copy(update={"treatments": treatments})

    def inform(self, bin: int, state: BaseBinState) -> None:
        """Give a bin the forecast of the model in force."""
        assert isinstance(state, Edition2BinState)
        if self._forecaster:
            self._forecaster.inform(state, bin, self._parts)

    def hold(self, batch: int, ready_at: int, bin: int, strata: Sequence[Stratum]) -> None:
        if not self._held or self._held[-1][0].batch != batch:
            self._held.append([])
        self._held[-1].append(_Held(batch, ready_at, bin, strata))

    def close(self, now: int) -> None:
        """Learn from the batches that every bin has counted, and fit a model if one is due."""
        while self._held and all(each.ready_at <= now for each in self._held[0]):
            for each in self._held.popleft():
                self._add(each)
        if self._learner.is_due and (model := self._learner.fit()):
            self._forecaster = Forecaster(model)

    def _add(self, held: _Held) -> None:
        parts, stand_in = self._parts(held.bin), self._experiment.outcome.missing
        for stratum in held.strata:
            for treatment, known in stratum.outcomes.items():
                self._learner.add(parts, treatment, held.batch, known)
                if stand_in != "ignore" and (absent := stratum.assigned[treatment] - known.count):
                    stand_ins = Moments.repeated(stand_in, absent)
                    self._learner.add(parts, treatment, held.batch, stand_ins)
