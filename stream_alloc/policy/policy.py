"""The decisions made in a bin. Each edition has its own, behind this one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from stream_alloc.experiment import Experiment
from stream_alloc.policy.betting import lower_limit
from stream_alloc.policy.bin_state import BaseBinState, Stratum
from stream_alloc.policy.custom import Custom
from stream_alloc.policy.moments import Moments
from stream_alloc.policy.portable import log
from stream_alloc.policy.verdict import ScoredSample, Verdict
from stream_alloc.policy.welfare import CoefficientOfVariation, Linear, Sharpe, WelfareFunction

StateT = TypeVar("StateT", bound=BaseBinState)


class Estimate(NamedTuple):
    """What is known of one treatment, in the outcome's own units."""

    mean: float | None
    variance: float | None
    welfare: float | None
    interval: tuple[float | None, float | None] | None


class Policy(ABC, Generic[StateT]):
    """Makes a bin's decisions: which treatments remain, their chances, and which is best.

    Treatments are numbered in the order of the experiment file.
    """

    bin_state: type[StateT]

    def __init__(self, experiment: Experiment) -> None:
        self.welfare = welfare_of(experiment)
        self.treatments = len(experiment.treatments)
        missing = experiment.outcome.missing
        self.stand_in = None if missing == "ignore" else float(missing)
        self._log_inverse_alpha = log(self.welfare.claims / experiment.elimination.error)
        self._bound = partial(lower_limit, self._log_inverse_alpha)
        self._min_probability = experiment.allocation.min_probability
        self._thompson = None
        if experiment.allocation.method == "thompson":
            from stream_alloc.policy import thompson  # numpy is slow to load

            self._thompson = thompson.weights

    def new_bin(self, withdrawn: Sequence[int] = ()) -> StateT:
        state = self.bin_state.empty(self.treatments)
        self.update_choices(state, withdrawn)
        return state

    def count_batches(
        self, state: StateT, take_if_ready: Callable[[int], Sequence[Stratum] | None]
    ) -> bool:
        """Count the bin's open batches that are ready, and say whether any was."""
        return state.count_batches(take_if_ready, self._count)

    def add_to_totals(self, state: BaseBinState, stratum: Stratum) -> None:
        """Add a stratum to each treatment's totals. An outcome that has not come is missing."""
        for treatment, assigned in stratum.assigned.items():
            outcomes = stratum.outcomes[treatment]
            absent = assigned - outcomes.count
            state.counted[treatment] += outcomes.count
            state.missing[treatment] += absent
            state.moments[treatment].merge(outcomes)
            if absent and self.stand_in is not None:
                state.moments[treatment].merge(Moments.repeated(self.stand_in, absent))

    def estimate(self, moments: Moments) -> Estimate:
        """The estimates for one treatment, with an always-valid interval for its welfare."""
        if not moments.count:
            return Estimate(None, None, None, None)
        own, summary = moments.summary(), self.welfare.summarise(moments)
        score = self.welfare.score(summary)
        if score is None:
            return Estimate(own.mean, own.variance, None, None)
        low, high = self.welfare.limits(summary, self._bound)
        in_own_units = self.welfare.in_own_units
        welfare = in_own_units(score)
        if self.welfare.is_mean:
            # It equals the mean to the last digit. Adding zero turns −0.0 into 0.0.
            welfare = 0 + self.welfare.sign * own.mean
        interval = min(welfare, in_own_units(low)), max(welfare, in_own_units(high))
        return Estimate(own.mean, own.variance, welfare, interval)

    @abstractmethod
    def probabilities(self, state: StateT, withdrawn: Sequence[int]) -> dict[int, float]:
        """The chance that a subject gets each of the treatments that are being given out."""

    @abstractmethod
    def review(self, bin: int, state: StateT, withdrawn: Sequence[int]) -> list[Verdict]:
        """Eliminate on what has been counted, and update the choices."""

    @abstractmethod
    def update_choices(self, state: StateT, withdrawn: Sequence[int]) -> None:
        """Settle which treatments remain, and their weights."""

    def reconsider(self, bin: int, state: StateT, withdrawn: Sequence[int]) -> list[Verdict]:
        """Act on a control event, between boundaries."""
        self.update_choices(state, withdrawn)
        return []

    @abstractmethod
    def recommended(self, state: StateT) -> int:
        """The treatment to give a subject who is outside the experiment."""

    def _count(self, state: StateT, stratum: Stratum) -> None:
        self.add_to_totals(state, stratum)

    def _samples(
        self, moments: Sequence[Moments], treatments: Iterable[int]
    ) -> dict[int, ScoredSample]:
        """Summarise and score these treatments' outcomes, leaving out any that has no score."""
        samples = {}
        for each in treatments:
            if moments[each].count:
                summary = self.welfare.summarise(moments[each])
                score = self.welfare.score(summary)
                if score is not None:
                    samples[each] = ScoredSample(each, summary, score)
        return samples


def welfare_of(experiment: Experiment) -> WelfareFunction:
    """The welfare function that an experiment's `[welfare]` table describes."""
    outcome, stated = experiment.outcome, experiment.welfare
    if stated.function and stated.lipschitz:
        return Custom(outcome, stated.function, stated.lipschitz)
    if stated.min_mean:
        return CoefficientOfVariation(outcome, stated.min_mean, stated.min_variance or 0.0)
    if stated.min_variance:
        return Sharpe(outcome, stated.min_variance)
    if stated.kind == "variance":
        return Linear(outcome, 0.0, 1.0)
    return Linear(outcome, 1.0, (stated.risk_aversion or 0.0) / 2)
