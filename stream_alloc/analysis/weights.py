"""How much each period counts. A weight is fixed before the period's treatments are drawn."""

from math import sqrt
from typing import Protocol

from stream_alloc.experiment import Experiment

# Weights are equal until a subject tells less than this share of what one once did.
_LEAST_EQUAL = 1 / 4
# An adaptive allocation that is still even is counted on for so many times what it has given.
_GROWTH = 3
_FEWEST_EFFECTIVE = 8


def information(chance: float, other: float) -> float:
    """What one subject tells of a difference: the inverse of its variance, for a unit outcome."""
    return chance * other / (chance + other) if chance and other else 0.0


class TimeWeights(Protocol):
    @property
    def unspent(self) -> float:
        """From 0 to 1: how far the outcomes so far have cut the comparison short."""

    def next(self, subjects: int, information: float) -> float:
        """The weight of each of the next subjects, who have this information each."""


class EqualWeights:
    """For chances that only an elimination or an operator changes."""

    def __init__(self) -> None:
        self.unspent = 0.0
        self._most = 0.0

    def next(self, subjects: int, information: float) -> float:
        self._most = max(self._most, information)
        self.unspent = float(not information)
        return information and min(1.0, information / (_LEAST_EQUAL * self._most))


class StickBreaking:
    """Weights that add up to 1 whatever the outcomes, so that they bring no bias.

    Each period takes the part of what is left that it has of the information still expected
    (Hadad and others, 2021). No one outcome may weigh much, and what that leaves is `unspent`.
    """

    def __init__(self, subjects: int, assured: float) -> None:
        """`assured` is the information that a floor on the chances gives each subject."""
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


def is_adaptive(experiment: Experiment) -> bool:
    return experiment.allocation.is_adaptive


def time_weights(experiment: Experiment, subjects: int) -> TimeWeights:
    if not is_adaptive(experiment):
        return EqualWeights()
    floor = experiment.allocation.min_probability
    return StickBreaking(subjects, information(floor, floor))
