"""The power of the final answer: the chance that `results` shows which treatment is best."""

from bisect import bisect_left
from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy.special import ndtr

from stream_alloc.analysis.comparisons import CONFIDENCE
from stream_alloc.analysis.intervals import FEWEST_EFFECTIVE, FEWEST_OUTCOMES, Uncertainty
from stream_alloc.engine.editions import policy_of
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.planning.assumptions import PowerAssumptions, shapes
from stream_alloc.simulation.world import Floats

ENOUGH = 0.8
_MOST_SUBJECTS = 10**15
# The best treatment's own error, in standard errors, and the weight of each value.
_OWN_ERRORS = np.linspace(-8, 8, 1601)
_WEIGHTS = np.exp(-(_OWN_ERRORS**2) / 2) / np.exp(-(_OWN_ERRORS**2) / 2).sum()


@dataclass(frozen=True)
class FinalAnswer:
    """What to expect of `results` at the planned end, if the first split is kept throughout."""

    power: float
    subjects_needed: int | None  # for a power of 80%


def final_answer(design: Experiment, assumptions: PowerAssumptions) -> FinalAnswer | None:
    """Work out the power by formula. There is one only for treatments ranked by their mean."""
    if design.welfare.kind != "mean":
        return None
    test = _FinalTest(design, assumptions)
    needed = bisect_left(range(_MOST_SUBJECTS), ENOUGH, key=test.power)
    return FinalAnswer(
        test.power(assumptions.subjects), needed if needed < _MOST_SUBJECTS else None
    )


class _FinalTest:
    """The test by which the better treatment must beat every other."""

    def __init__(self, design: Experiment, assumptions: PowerAssumptions) -> None:
        policy = policy_of(design)
        shares = policy.probabilities(policy.new_bin(), ())
        self._control_share = shares.pop(design.control_index)
        self._shares = list(shares.values())
        self._difference = assumptions.difference
        self._best, self._other = shapes(design, assumptions)
        self._sign = 1 if design.outcome.better == "higher" else -1
        # An edition that takes no amendments has no `finish` either, and so no final interval.
        self._is_final = capabilities_of(design).takes_amendments

    def power(self, subjects: int) -> float:
        """Find the power. If the split is uneven, the better treatment has the smallest share."""
        control = subjects * self._control_share
        size, *others = sorted(subjects * share for share in self._shares)
        if min(size, control) < FEWEST_EFFECTIVE or size + control < FEWEST_OUTCOMES:
            return 0.0
        error = 1 - CONFIDENCE
        # As in the results, only the test against the control allows for the number of treatments.
        chances = self._chances_of_beating(size, control, error / len(self._shares))
        # Given the better treatment's own error, its comparisons are independent of each other.
        for rival in others:
            chances *= self._chances_of_beating(size, rival, error)
        return float(chances @ _WEIGHTS)

    def _chances_of_beating(self, size: float, rival: float, error: float) -> Floats:
        """Find the chance of beating one rival, for each value of the better treatment's error."""
        own, other = self._best.variance / size, self._other.variance / rival
        own_third = self._sign * self._best.third / size**2
        other_third = self._sign * self._other.third / rival**2
        if not (variance := own + other):
            return np.ones_like(_OWN_ERRORS)
        freedom, skewness = size + rival - 2, (own_third - other_third) / variance**1.5
        noise = Uncertainty(0, sqrt(variance), freedom, 1 / (1 / size + 1 / rival), skewness)
        needed = -noise.interval(error, is_final=self._is_final).low
        # A skewed outcome's estimated variance moves with its mean, and so does the lead needed.
        slope = needed / (2 * variance)
        own_error = sqrt(own) - slope * own_third / sqrt(own) if own else 0.0
        other_error = abs(sqrt(other) + slope * other_third / sqrt(other)) if other else 0.0
        spare = self._difference + own_error * _OWN_ERRORS - needed
        return np.asarray(ndtr(spare / other_error) if other_error else spare > 0, float)
