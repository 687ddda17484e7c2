"""The partition of subjects into bins."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, product
from typing import NamedTuple, Protocol

from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.experiment.covariates import MAX_BINS, MAX_SPARSE_BINS, Covariate, match_levels
from stream_alloc.experiment.reading import unknown
from stream_alloc.policy.axes import CovariateError, Intervals, Levels, OrMissing, Score, equal_cuts
from stream_alloc.policy.portable import exp, log, logbar


class Factor(NamedTuple):
    """One dimension of the grid of bins, as the learner sees it.

    A number that is cut `by` a level shares that level's dimension.
    """

    covariate: str
    parts: list[str]  # the pieces of a bin's label
    in_order: int  # so many of the first parts are a number's intervals


class Bins:
    """An experiment's bins: their numbers, labels and expected shares of the subjects.

    Every combination of the covariates' parts is a bin, and the last covariate changes fastest.
    """

    def __init__(self, experiment: Experiment, use: str = "bins") -> None:
        """Lay out the bins, or with `use="balance"` the groups within which turns are taken."""
        used = [each for each in experiment.covariates if (each.use or "bins") == use]
        self._covariates = [each for each in used if not each.by]
        limit = MAX_SPARSE_BINS if use == "bins" and experiment.edition > 1 else MAX_BINS
        self._experiment, self._limit = experiment, limit
        self._merges_padded = experiment.edition == 1  # as a new experiment would read its levels
        self._grid = self._new_grid(self._merges_padded)
        # The bin of a subject with these covariates. Raises `CovariateError` if there is none.
        self.locate = self._grid.locate
        self._stated = self._stated_shares(experiment.bins.shares if use == "bins" else {})
        self._rescale = self._share_per_volume()

    def __len__(self) -> int:
        return self._grid.size

    def locator(self, *, merges_padded: bool) -> Callable[[Mapping[str, object]], int]:
        """Make a `locate` that takes the text "1.10" for the level "1.1", or one that does not."""
        is_usual = merges_padded == self._merges_padded
        return self.locate if is_usual else self._new_grid(merges_padded).locate

    def label(self, bin: int) -> str:
        """A readable name such as `40<=age<65, sex=female`."""
        return self._grid.label(bin) or "all"

    def parts(self, bin: int) -> list[str]:
        """The pieces of a bin's label, one for each factor."""
        return self._grid.parts(bin)

    def parts_given(self, covariates: Mapping[str, object]) -> dict[str, str]:
        """Find, by covariate, the pieces of a label that some of a subject's covariates settle."""
        parts = {}
        for covariate, axis in zip(self._covariates, self._grid.axes, strict=True):
            dependents = (each for each in self._experiment.covariates if each.by == covariate.name)
            fields = [
                field for each in (covariate, *dependents) for field in each.score or [each.name]
            ]
            if lacking := [field for field in fields if field not in covariates]:
                if lacking == fields:
                    continue
                raise CovariateError(f"covariates.{lacking[0]} is missing")
            parts[covariate.name] = axis.label(axis.locate(covariates))
        return parts

    @cached_property
    def factors(self) -> list[Factor]:
        factors = []
        for covariate, labels in zip(self._covariates, self._grid.indices, strict=True):
            if covariate.parts:
                intervals = 0
            elif covariate.allow_missing:
                intervals = len(labels) - 1
            else:
                intervals = len(labels)
            factors.append(Factor(covariate.name, list(labels), intervals))
        return factors

    def places(self, bin: int) -> list[int]:
        """The number of the part that a bin is in, for each factor."""
        return [index for _, index in self._grid.split(bin)]

    def find(self, parts: Sequence[str]) -> int | None:
        """The bin with these pieces, if there is one."""
        return self._grid.find(parts)

    def named(self, label: str) -> int | None:
        """The bin with this label, if there is one."""
        if not self._covariates:
            return 0 if label == "all" else None
        # A part may hold a comma, so pieces are joined until they spell a known part. The first
        # match is right, since no part is another one followed by a comma and more.
        pieces, parts = iter(label.split(", ")), []
        for known in self._grid.indices:
            prefixes = accumulate(pieces, "{}, {}".format)
            parts.append(next((each for each in prefixes if each in known), ""))
        return self.find(parts) if next(pieces, None) is None else None

    def order(self, label: str) -> int:
        """A key that sorts labels as their bins are numbered, and any others last."""
        bin = self.named(label)
        return len(self) if bin is None else bin

    def share(self, bin: int) -> float:
        """The share of subjects that the bin is expected to get: as stated, or by its volume."""
        return self._stated.get(bin) or self._rescale * self._grid.volume(bin)

    def shares(self) -> Counter[float]:
        """How many bins have each share. Where very many differ, they are rounded."""
        volumes, shares = self._grid.volumes(), Counter(self._stated.values())
        # A bin with a stated share is taken out of the count of bins with its volume.
        for own in map(self._grid.volume, self._stated):
            nearest = own if own in volumes else min(volumes, key=lambda each: abs(each - own))
            volumes[nearest] -= 1
        for volume, count in (+volumes).items():  # unary plus keeps the positive counts
            shares[self._rescale * volume] += count
        return shares

    def _new_grid(self, merges_padded: bool) -> "_Grid":
        axes = (_axis(each, self._experiment, merges_padded) for each in self._covariates)
        return _Grid(axes, self._limit)

    def _stated_shares(self, shares: Mapping[str, float]) -> dict[int, float]:
        stated = {}
        for label, share in shares.items():
            if (bin := self.named(label)) is None:
                first = [self.label(each) for each in range(min(len(self), 1000))]
                raise ExperimentError(f"bins.shares: {unknown('bin', label, first)}")
            stated[bin] = share
        return stated

    def _share_per_volume(self) -> float:
        """The factor that turns a bin's volume into its share, where no share is stated."""
        total = math.fsum(self._stated.values())
        if len(self._stated) == len(self):
            if abs(total - 1) > 0.02:  # room for rounding
                raise ExperimentError(f"bins.shares: they add up to {total:g}, not 1")
            return 0.0
        if total >= 1:
            raise ExperimentError(f"bins.shares: they add up to {total:g}, and leave out some bins")
        return (1 - total) / max(1e-15, 1 - math.fsum(map(self._grid.volume, self._stated)))


def automatic_splits(experiment: Experiment) -> int:
    """The number of intervals that `splits = "auto"` gives a covariate.

    It is the paper's P = floor((n / (m K logbar(m K)))^(1/(2β+d))), and at least 1.
    """
    assert experiment.expected_subjects and experiment.batches.largest
    cost = experiment.batches.largest * (len(experiment.treatments) - 1)
    dimensions = sum(covariate.splits == "auto" for covariate in experiment.covariates)
    logarithm = log(experiment.expected_subjects / (cost * logbar(cost)))
    root = exp(logarithm / (2 * experiment.bins.smoothness + dimensions))
    return max(1, math.floor(root * (1 + 1e-12)))  # the cube root of 1,000 is not 9.999…


class _Axis(Protocol):
    """One way of dividing subjects into `size` numbered parts."""

    size: int

    def locate(self, covariates: Mapping[str, object]) -> int: ...
    def label(self, part: int) -> str: ...
    def volume(self, part: int) -> float: ...


class _Grid:
    """Numbers every combination of several axes' parts, the last axis changing fastest."""

    def __init__(self, axes: Iterable[_Axis], limit: int = MAX_BINS) -> None:
        self.axes: list[_Axis] = []
        self.size = 1
        for axis in axes:
            self.axes.append(axis)
            self.size = _within_limit(self.size * _within_limit(axis.size), limit)
        self._steps = [(axis.size, axis.locate) for axis in self.axes]
        # Each axis's labels, filled in as they are asked for.
        self._labels = [(axis, dict[int, str]()) for axis in reversed(self.axes)]

    def locate(self, covariates: Mapping[str, object]) -> int:
        part = 0
        for size, locate in self._steps:
            part = part * size + locate(covariates)
        return part

    def label(self, part: int) -> str:
        return ", ".join(self.parts(part))

    def parts(self, part: int) -> list[str]:
        if not 0 <= part < self.size:
            raise IndexError(f"there is no bin {part}")
        parts = []
        for axis, labels in self._labels:
            part, index = divmod(part, axis.size)
            parts.append(labels.get(index) or labels.setdefault(index, axis.label(index)))
        return parts[::-1]

    def volume(self, part: int) -> float:
        return math.prod(axis.volume(index) for axis, index in self.split(part))

    def volumes(self) -> Counter[float]:
        """How many combinations have each volume."""
        volumes = Counter([1.0])
        for axis in self.axes:
            sides = [volumes, Counter(map(axis.volume, range(axis.size)))]
            if len(sides[0]) * len(sides[1]) > MAX_BINS:
                sides = [_rounded(side) for side in sides]
            volumes = Counter()
            for (one, times), (other, count) in product(*(side.items() for side in sides)):
                volumes[one * other] += times * count
        return volumes

    def find(self, labels: Sequence[str]) -> int | None:
        if len(labels) != len(self.axes):
            return None
        part = 0
        for indices, label in zip(self.indices, labels, strict=True):
            if label not in indices:
                return None
            part = part * len(indices) + indices[label]
        return part

    @cached_property
    def indices(self) -> list[dict[str, int]]:
        """For each axis, the number of each part by its label."""
        return [{axis.label(index): index for index in range(axis.size)} for axis in self.axes]

    def split(self, part: int) -> list[tuple[_Axis, int]]:
        """Each axis, with the part of it that this combination is in."""
        if not 0 <= part < self.size:
            raise IndexError(f"there is no bin {part}")
        indices = []
        for axis in reversed(self.axes):
            part, index = divmod(part, axis.size)
            indices.append((axis, index))
        return indices[::-1]


class _ByLevel:
    """Divides subjects by a discrete covariate, and then by cuts that differ for each level."""

    def __init__(self, levels: Levels, grids: Iterable[_Grid]) -> None:
        self._levels = levels
        self._grids: list[_Grid] = []
        self.size = 0
        for grid in grids:
            self._grids.append(grid)
            self.size = _within_limit(self.size + grid.size)
        self._starts = list(accumulate((grid.size for grid in self._grids), initial=0))

    def locate(self, covariates: Mapping[str, object]) -> int:
        level = self._levels.locate(covariates)
        return self._starts[level] + self._grids[level].locate(covariates)

    def label(self, part: int) -> str:
        level, inner = self._split(part)
        return f"{self._levels.label(level)}, {self._grids[level].label(inner)}"

    def volume(self, part: int) -> float:
        level, inner = self._split(part)
        return self._levels.volume(level) * self._grids[level].volume(inner)

    def _split(self, part: int) -> tuple[int, int]:
        level = bisect_right(self._starts, part) - 1
        return level, part - self._starts[level]


def _axis(covariate: Covariate, experiment: Experiment, merges_padded: bool) -> _Axis:
    parts = covariate.parts
    if parts is None:
        return _intervals(covariate, experiment, None)
    levels = Levels(covariate.name, parts, merges_padded)
    dependents = [
        (
            other,
            {
                part: other.cuts_for[level]
                for level, part in match_levels(other.cuts_for, parts).items()
            },
        )
        for other in experiment.covariates
        if other.by == covariate.name and other.cuts_for is not None
    ]
    if not dependents:
        return levels
    grids = (
        _Grid(_intervals(other, experiment, cuts.get(part)) for other, cuts in dependents)
        for part in parts
    )
    return _ByLevel(levels, grids)


def _intervals(
    covariate: Covariate, experiment: Experiment, level_cuts: tuple[float, ...] | None
) -> _Axis:
    cuts = covariate.cuts if level_cuts is None else level_cuts
    if cuts is None:
        assert covariate.range and covariate.splits
        splits = automatic_splits(experiment) if covariate.splits == "auto" else covariate.splits
        cuts = equal_cuts(covariate.range, _within_limit(splits))
    if cuts is None:
        raise ExperimentError(f"covariates.{covariate.name}: the range is too narrow to split")
    if covariate.score is None:
        axis = Intervals(covariate.name, cuts, covariate.range)
    else:
        axis = Score(covariate.name, cuts, covariate.range, covariate.score, covariate.intercept)
    fields = list(covariate.score or [covariate.name])
    return OrMissing(axis, fields) if covariate.allow_missing else axis


def _rounded(volumes: Counter[float]) -> Counter[float]:
    """Shorten a count of volumes, by giving those that agree to two digits their mean."""
    classes: dict[str, list[float]] = {}
    for volume in volumes:
        classes.setdefault(f"{volume:.1e}", []).append(volume)
    rounded: Counter[float] = Counter()
    for alike in classes.values():
        count = sum(volumes[each] for each in alike)
        rounded[math.fsum(each * volumes[each] for each in alike) / count] += count
    return rounded


def _within_limit(bins: int, limit: int = MAX_BINS) -> int:
    if bins > limit:
        raise ExperimentError(f"covariates: they make more than {limit:,} bins")
    return bins
