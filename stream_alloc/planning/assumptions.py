"""What a plan assumes: in every bin, one treatment beats the rest by a stated difference."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from stream_alloc.engine.editions import policy_of
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Moments, Policy
from stream_alloc.simulation.delays import chances_by_age, draw_ages, response_of
from stream_alloc.simulation.world import Batch, Floats, Response, Truth

_ATOMS = 8
# Later boundaries are merged, so that a run of any length takes a few hundred steps.
_GROWTH, _GROWTH_AFTER_END = 0.02, 0.04


@dataclass(frozen=True)
class PowerAssumptions:
    """What a plan takes to be true of the outcomes and the arrivals, in the outcome's own units.

    With no `sd`, every outcome is at an end of the range.
    """

    difference: float
    baseline: float  # the mean outcome of the other treatments
    sd: float | None
    subjects: int
    batch_size: int
    delay: int  # until the last outcome is known
    mean_delay: float | None = None  # if outcomes come gradually before that
    change_at: int | None = None  # the batch from which the second treatment is the best instead

    @property
    def batches(self) -> int:
        return batches_for(self.subjects, self.batch_size)


def batches_for(subjects: int, batch_size: int) -> int:
    """How many batches hold so many subjects. Whole numbers keep it exact at any size."""
    return (subjects + batch_size - 1) // batch_size


class _Period(NamedTuple):
    """A kind of step."""

    delay: int  # in steps
    merges: int  # the batches in a step, where that matters
    is_planned: bool  # before the planned end
    has_changed: bool


class AssumedWorld:
    """The world that a plan simulates: one bin, whose first treatment is the best.

    The bin has a `share` of the subjects. Under `pooled` all the others make a second bin, from
    which the first one learns.

    It can go on past the planned end, until `horizon` subjects, to find when a decision would
    come. Regret stops at the planned end all the same.
    """

    def __init__(
        self, experiment: Experiment, assumptions: PowerAssumptions, share: float, horizon: int = 0
    ) -> None:
        policy, self._share = policy_of(experiment), share
        is_pooled = experiment.allocation.method == "pooled"
        shares = np.array([share, 1 - share] if is_pooled and share < 1 else [1.0])
        self.bins = range(len(shares))
        self.share_followed = 1.0 if is_pooled else share
        best, other = _outcomes(experiment, assumptions)
        self._outcomes = [best] + [other] * (len(experiment.treatments) - 1)
        welfare = np.array([[each.welfare(policy) for each in self._outcomes]] * len(shares))
        self.gap = float(welfare[0, 0] - welfare[0, 1])
        if not self.gap > 1e-12 * policy.welfare.scale:
            raise UserError(
                "under this welfare, that difference does not make a treatment better; "
                "give --baseline and --sd, or describe the treatments to `simulate`"
            )
        # The regret of a subject who comes before any outcome.
        self.first_regret = self.gap * (1 - policy.probabilities(policy.new_bin(), ())[0])
        self.ends = _step_ends(assumptions, batches_for(horizon, assumptions.batch_size))
        # The subjects that have arrived in all bins at the end of each step.
        self.arrived = [
            min(end * assumptions.batch_size, assumptions.subjects)
            if end <= assumptions.batches
            else end * assumptions.batch_size
            for end in self.ends
        ]
        self._assumptions = assumptions
        self._is_gradual = bool(experiment.allocation.early and assumptions.mean_delay is not None)
        kinds = [
            _Period(
                self._delay_in_steps(step, assumptions.delay),
                end - before if self._is_gradual else 1,
                end <= assumptions.batches,
                end >= (assumptions.change_at or inf),
            )
            for step, (before, end) in enumerate(pairwise([0, *self.ends]))
        ]
        self._kinds = sorted(set(kinds))
        self._periods = [self._kinds.index(kind) for kind in kinds]
        swapped = welfare[:, [1, 0, *range(2, len(self._outcomes))]]
        first, changed = Truth.of_bins(shares, welfare), Truth.of_bins(shares, swapped)
        without_regret = Truth.of_bins(shares, np.zeros_like(welfare))
        self.truths = [
            (changed if kind.has_changed else first) if kind.is_planned else without_regret
            for kind in self._kinds
        ]

    def batches(self, rng: Generator) -> Iterator[Batch]:
        before = last = 0
        for arrived, end, period in zip(self.arrived, self.ends, self._periods, strict=True):
            own = rng.binomial(arrived - before, self._share)
            arrivals = dict(zip(self.bins, (own, arrived - before - own), strict=False))
            is_extra = end > self._assumptions.batches
            yield Batch(arrivals, period, merges=end - last, only_if_undecided=is_extra)
            before, last = arrived, end

    def treat(self, rng: Generator, period: int, bin: int, treatment: int, count: int) -> Response:
        kind, assumed = self._kinds[period], self._assumptions
        outcomes = self._outcomes[
            1 - treatment if kind.has_changed and treatment < 2 else treatment
        ]
        if not self._is_gradual:
            return Response(outcomes.draw(rng, count), 0, kind.delay)
        oldest = assumed.delay // kind.merges
        chances = chances_by_age(0, 0, (assumed.mean_delay or 0) / kind.merges, oldest)
        ages = draw_ages(rng, count, chances / chances.sum())
        by_age = [(age, outcomes.draw(rng, some)) for age, some in ages]
        return response_of(by_age, count, oldest)._replace(delay=kind.delay)

    def _delay_in_steps(self, step: int, delay: int) -> int:
        """How many steps the outcomes of this step take, if they are `delay` batches late."""
        due = self.ends[step] + delay
        if due > self.ends[-1]:
            return len(self.ends)  # they never come
        return bisect_right(self.ends, due) - 1 - step


def _step_ends(assumptions: PowerAssumptions, last: int) -> list[int]:
    """The batch with which each step ends."""
    ends = [1]
    for limit, growth in ((assumptions.batches, _GROWTH), (last, _GROWTH_AFTER_END)):
        while ends[-1] < limit:
            ends.append(min(limit, ends[-1] + max(1, int(growth * ends[-1]))))
    return ends


class OutcomeShape(NamedTuple):
    """An outcome's second and third moments about its mean."""

    variance: float
    third: float


class _DiscreteOutcomes:
    """Draws outcomes from a few possible values, so that a draw of any size costs the same."""

    def __init__(self, values: Floats, chances: Floats) -> None:
        self._chances, self._mean = chances, float(values @ chances)
        self._powers = (values - self._mean)[:, None] ** np.arange(1, 5)

    @property
    def shape(self) -> OutcomeShape:
        return OutcomeShape(*(self._chances @ self._powers[:, 1:3]).tolist())

    def draw(self, rng: Generator, count: int) -> Moments:
        sums = rng.multinomial(count, self._chances) @ self._powers
        return Moments(count, self._mean, *sums.tolist())

    def welfare(self, policy: Policy[Any]) -> float:
        moments = Moments(1, self._mean, *(self._chances @ self._powers).tolist())
        score = policy.welfare.score(policy.welfare.summarise(moments))
        if score is None:
            raise UserError("the welfare function has no value for these outcomes")
        return policy.welfare.in_own_units(score)


def best_mean(experiment: Experiment, baseline: float, difference: float) -> float:
    """The mean outcome of the best treatment, if it beats the `baseline` by `difference`."""
    if experiment.welfare.kind == "variance":
        return baseline
    return baseline + (difference if experiment.outcome.better == "higher" else -difference)


def shapes(
    experiment: Experiment, assumptions: PowerAssumptions
) -> tuple[OutcomeShape, OutcomeShape]:
    """The shape of the best treatment's outcomes, and of the others'."""
    best, other = _outcomes(experiment, assumptions)
    return best.shape, other.shape


def _outcomes(
    experiment: Experiment, assumptions: PowerAssumptions
) -> tuple[_DiscreteOutcomes, _DiscreteOutcomes]:
    """The distributions of the best treatment's outcomes, and of the others'."""
    ends, sd = experiment.outcome.range, assumptions.sd
    if not experiment.outcome.is_bounded and sd:
        # A Beta so far from its ends is as good as normal.
        reach = 1000 * (sd + assumptions.difference)
        ends = assumptions.baseline - reach, assumptions.baseline + reach
    other = _distribution(ends, assumptions.baseline, sd)
    if experiment.welfare.kind == "variance":
        if sd is None or sd * sd <= assumptions.difference:
            raise UserError(
                "the welfare is the variance: give an --sd whose square exceeds --difference"
            )
        sd = sqrt(sd * sd - assumptions.difference)
    mean = best_mean(experiment, assumptions.baseline, assumptions.difference)
    return _distribution(ends, mean, sd), other


def _distribution(ends: tuple[float, float], mean: float, sd: float | None) -> _DiscreteOutcomes:
    """A few values that have a Beta distribution's moments, or only the range's ends."""
    low, high = ends
    if not low <= mean <= high:
        raise UserError(
            f"--baseline and --difference give a mean of {mean:g}, outside the outcome's range "
            f"of {low:g} to {high:g}"
        )
    centre = (mean - low) / (high - low)
    largest = (high - low) * sqrt(centre * (1 - centre))
    if sd is None or sd >= 0.999 * largest:  # no outcome in the range can vary more
        return _DiscreteOutcomes(np.array(ends), np.array([1 - centre, centre]))
    size = min(1e6, (largest / sd) ** 2 - 1)  # beyond this, a Beta is as good as normal
    atoms, chances = _beta_quadrature(centre * size, (1 - centre) * size)
    return _DiscreteOutcomes((mean + sd * atoms).clip(low, high), chances)


def _beta_quadrature(a: float, b: float) -> tuple[Floats, Floats]:
    """Find a few atoms, and their chances, with the first 15 moments of a standardised Beta.

    The tests see only sums of powers, so these are as good as the Beta, and quick to draw. They
    come from the recurrence of the Jacobi polynomials (Golub and Welsch, 1969).
    """
    total = a + b
    mean, variance = a / total, a * b / (total * total * (total + 1))
    centres, squares = [mean], [variance]
    for n in range(1, _ATOMS):
        width = 2 * n + total
        centres.append(0.5 + (a - b) * (total - 2) / (2 * width * (width - 2)))
        if n > 1:
            product = n * (n + a - 1) * (n + b - 1) * (n + total - 2)
            squares.append(product / ((width - 2) ** 2 * (width - 1) * (width - 3)))
    atoms, directions = np.linalg.eigh(np.diag(centres) + np.diag(np.sqrt(squares), -1))
    return (atoms - mean) / sqrt(variance), directions[0] ** 2 / (directions[0] ** 2).sum()
