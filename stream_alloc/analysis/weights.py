"""How much each period counts. A weight is fixed before the period's treatments are drawn."""

from collections.abc import Sequence
from math import sqrt
from statistics import NormalDist
from typing import Protocol

from stream_alloc.experiment import Experiment
from stream_alloc.policy.edition2.pooled import BOLDNESS
from stream_alloc.policy.weights import TOTAL_WEIGHT

# Weights are equal until a subject tells less than this share of what one once did.
LEAST_EQUAL = 1 / 4
# An adaptive allocation that is still even is counted on for so many times what it has given.
_GROWTH = 3
_FEWEST_EFFECTIVE = 8
_NORMAL = NormalDist()
_NUDGE = 1e-3
_REMEMBERED_SUBJECTS = 100
_LEAST_INFORMATION = 1e-6

# So many subjects, with their chances of the treatment and of the control.
Chances = tuple[int, float, float]


def information(chance: float, other: float) -> float:
    """What one subject tells of a difference: the inverse of its variance, for a unit outcome."""
    return chance * other / (chance + other) if chance and other else 0.0


class TimeWeights(Protocol):
    """A way to weigh the periods of one comparison, one after another."""

    @property
    def unspent(self) -> float:
        """From 0 to 1: how far the outcomes so far have cut the comparison short."""

    def next(self, subjects: int, information: float) -> float:
        """The weight of each of the next subjects, who have this information each."""


class EqualWeights:
    """Weighs subjects alike, where only an elimination or an operator changes their chances."""

    def __init__(self) -> None:
        self.unspent = 0.0
        self._most = 0.0

    def next(self, subjects: int, information: float) -> float:
        self._most = max(self._most, information)
        self.unspent = 0.0 if information else 1.0
        return min(1.0, information / (LEAST_EQUAL * self._most)) if information else 0.0


class StickBreaking:
    """Weights that add up to 1 whatever the outcomes, so that they bring no bias.

    Each period takes the part of what is left that it has of the information still expected
    (Hadad and others, 2021). No one outcome may weigh much, and what that leaves is `unspent`.
    """

    def __init__(self, subjects: int, assured: float) -> None:
        """Begin with a whole stick. `assured` is what a floor on the chances lets each tell."""
        self.unspent = 1.0
        self._to_come, self._assured = subjects, assured
        self._so_far = self._most = 0.0

    def next(self, subjects: int, information: float) -> float:
        self._to_come -= subjects
        if not information:
            return 0.0
        self._so_far += subjects * information
        self._most = max(self._most, information)
        assured = min(self._assured, information) * self._to_come
        hoped = _GROWTH * self._so_far * information / self._most
        expected = min(information * self._to_come, assured + hoped)
        share = information / (subjects * information + expected)
        largest = information / max(_FEWEST_EFFECTIVE, 2 * sqrt(self._so_far))
        weight = min(self.unspent * share, largest)
        self.unspent = max(0.0, self.unspent - subjects * weight)
        return weight


class Weights:
    """Weighs the periods of one cell, or of many thin cells together.

    Thin cells share each weight, so that no kind of subject counts more (Zhan and others, 2021).
    """

    def __init__(self, experiment: Experiment, subjects: int, *, is_shared: bool) -> None:
        self.in_time = time_weights(experiment, subjects)
        self._is_shared, self._is_adaptive = is_shared, experiment.allocation.is_adaptive
        # Of the latest subjects: how many, and their mean of 1 / information.
        self._recent = self._recent_variance = 0.0
        self.latest = 0.0  # the weight of each subject in the last period

    def next(self, strata: Sequence[Chances]) -> None:
        self.latest = self._weight(strata)

    def _weight(self, strata: Sequence[Chances]) -> float:
        if not self._is_shared:
            [(subjects, chance, other)] = strata
            return self.in_time.next(subjects, information(chance, other))
        if not self._is_adaptive:
            return 1.0
        subjects = sum(count for count, _, _ in strata)
        variance = sum(n / max(_LEAST_INFORMATION, information(*both)) for n, *both in strata)
        # A small batch's own subjects would make the weight depend on who they are.
        earlier = min(self._recent, max(0, _REMEMBERED_SUBJECTS - subjects))
        self._recent = earlier + subjects
        self._recent_variance = (earlier * self._recent_variance + variance) / self._recent
        return self.in_time.next(subjects, 1 / self._recent_variance)


class StarvationBias:
    """What a stick that is left partly unspent adds to a difference.

    Weights that add up to H are scaled by 1 / H, and H is small just when the early lead is too
    large. By Stein's lemma the bias is the derivative of 1 / H along the estimate's own error. A
    second stick finds it, from the chances that a slightly larger lead would have given.
    """

    def __init__(self, experiment: Experiment, second: Weights) -> None:
        self._second, self._is_pooled = second, experiment.allocation.method == "pooled"
        self._floor = max(experiment.allocation.min_probability, 1 / TOTAL_WEIGHT)
        self._spent = 0.0

    @property
    def value(self) -> float:
        """The bias, in one outcome's standard deviations. Positive favours the first treatment."""
        if not self._spent:
            return 0.0
        return (1 / (1 - self._second.in_time.unspent) - 1 / self._spent) / _NUDGE

    def add(self, strata: Sequence[Chances], weight: float, known: float) -> None:
        """Take in a period. `known` is the information behind the lead that set its chances."""
        step = _NUDGE * self._spent / sqrt(known) if known else 0.0  # by their covariance
        nudged = []
        for subjects, chance, other in strata:
            change = step * self._slope(chance - self._floor, other - self._floor)
            nudged.append((subjects, chance + change, other - change))
            self._spent += subjects * weight
        self._second.next(nudged)

    def _slope(self, own: float, other: float) -> float:
        """Find how fast a chance above the floor rises, for each standard error of its lead."""
        if min(own, other) <= 0:
            return 0.0
        if self._is_pooled:
            return BOLDNESS * information(own, other)
        return (own + other) * _NORMAL.pdf(_NORMAL.inv_cdf(min(own, other) / (own + other)))


def time_weights(experiment: Experiment, subjects: int) -> TimeWeights:
    if not experiment.allocation.is_adaptive:
        return EqualWeights()
    floor = experiment.allocation.min_probability
    return StickBreaking(subjects, information(floor, floor))
