"""The partition of subjects into bins."""

import math
from collections.abc import Mapping

from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.experiment.covariates import MAX_BINS, Covariate
from stream_alloc.policy.axes import Intervals, Levels, equal_cuts


class Bins:
    """Numbers every combination of the covariates' parts, the last covariate changing fastest."""

    def __init__(self, experiment: Experiment) -> None:
        self._axes: list[Levels | Intervals] = []
        self._count = 1
        for covariate in experiment.covariates:
            self._axes.append(_axis(covariate))
            self._count *= self._axes[-1].size
            if self._count > MAX_BINS:
                raise ExperimentError(f"covariates: they make more than {MAX_BINS:,} bins")
        self._steps = [(axis.size, axis.locate) for axis in self._axes]

    def __len__(self) -> int:
        return self._count

    def locate(self, covariates: Mapping[str, object]) -> int:
        """The bin of a subject with these covariates. Raises `CovariateError` if there is none."""
        bin = 0
        for size, locate in self._steps:
            bin = bin * size + locate(covariates)
        return bin

    def label(self, bin: int) -> str:
        """A readable name such as `40<=age<65, sex=female`."""
        return ", ".join(axis.label(part) for axis, part in self._parts(bin)) or "all"

    def share(self, bin: int) -> float:
        """The share of subjects that the bin is expected to get."""
        return math.prod(axis.volume(part) for axis, part in self._parts(bin))

    def _parts(self, bin: int) -> list[tuple[Levels | Intervals, int]]:
        if not 0 <= bin < self._count:
            raise IndexError(f"there is no bin {bin}")
        parts = []
        for axis in reversed(self._axes):
            bin, part = divmod(bin, axis.size)
            parts.append((axis, part))
        return parts[::-1]


def _axis(covariate: Covariate) -> Levels | Intervals:
    if covariate.levels is not None:
        return Levels(covariate.name, {level: [level] for level in covariate.levels})
    if covariate.splits is None or covariate.range is None:
        return Intervals(covariate.name, covariate.cuts or (), covariate.range)
    cuts = equal_cuts(covariate.range, covariate.splits)
    if cuts is None:
        raise ExperimentError(f"covariates.{covariate.name}: the range is too narrow to split")
    return Intervals(covariate.name, cuts, covariate.range)
