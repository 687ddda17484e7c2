"""The power of the final answer: the chance that `results` shows which treatment is best."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from stream_alloc.analysis.comparisons import CONFIDENCE
from stream_alloc.analysis.intervals import FEWEST_EFFECTIVE, FEWEST_OUTCOMES, Uncertainty
from stream_alloc.engine.editions import policy_of
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.planning.assumptions import PowerAssumptions, variances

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
        self._shares = sorted(policy.probabilities(policy.new_bin(), ()).values())
        self._difference = assumptions.difference
        self._best_variance, self._other_variance = variances(design, assumptions)
        # An edition that takes no amendments has no `finish` either, and so no final interval.
        self._is_final = capabilities_of(design).takes_amendments
        self._error = (1 - CONFIDENCE) / (len(self._shares) - 1)

    def power(self, subjects: int) -> float:
        """Find the power. If the split is uneven, the better treatment has the worst place."""
        sizes = [subjects * share for share in self._shares]
        if sizes[0] < FEWEST_EFFECTIVE or sizes[0] + sizes[1] < FEWEST_OUTCOMES:
            return 0.0
        places = {size: place for place, size in enumerate(sizes)}
        return min(
            self._chance_of_beating(size, sizes[:place] + sizes[place + 1 :])
            for size, place in places.items()
        )

    def _chance_of_beating(self, size: float, rivals: list[float]) -> float:
        """Given the best treatment's own error, its comparisons are independent of each other."""
        own = self._best_variance / size
        lead, chances = self._difference + own**0.5 * _OWN_ERRORS, np.ones_like(_OWN_ERRORS)
        for rival in rivals:
            other = self._other_variance / rival
            noise = Uncertainty(
                0, (own + other) ** 0.5, size + rival - 2, 1 / (1 / size + 1 / rival)
            )
            needed = noise.interval(self._error, is_final=self._is_final).high
            chances *= ndtr((lead - needed) / other**0.5) if other else lead > needed
        return float(chances @ _WEIGHTS)
