"""The covariates as rules see them: a few places each, and conditions on those places."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_alloc.analysis.levels import Floats, Integers
from stream_alloc.experiment import Experiment
from stream_alloc.policy.bins import Bins, Factor
from stream_alloc.presentation.labels import label_parts

Masks = NDArray[np.bool_]

MOST_PLACES = 16
MOST_FOR_SUBSETS = 4
_LISTED_PARTS = 12


class CovariateAxis(NamedTuple):
    """One covariate, cut into the few places that a rule can tell apart.

    A place is one part. Where parts are many, it is neighbouring intervals, or all rare levels.
    """

    factor: Factor
    place_of: Integers  # by part
    size: int
    in_order: int  # so many of the first places are a number's intervals

    @classmethod
    def of(cls, factor: Factor, bins_by_part: Integers) -> "CovariateAxis":
        ordered, parts = factor.in_order, len(factor.parts)
        place_of = np.arange(parts)
        if parts > MOST_PLACES and ordered:
            before = np.cumsum(bins_by_part[:ordered] + 1e-6)
            bands = np.ceil(before / before[-1] * (MOST_PLACES - 1))
            place_of = np.unique(np.r_[bands, [np.inf] * (parts - ordered)], return_inverse=True)[1]
        elif parts > MOST_PLACES:
            ranks = np.argsort(-bins_by_part, kind="stable").argsort()
            place_of = np.minimum(ranks, MOST_PLACES - 1)
        in_order = int(place_of[ordered - 1]) + 1 if ordered else 0
        return cls(factor, place_of, int(place_of.max()) + 1, in_order)

    def splits(self) -> Masks:
        """The ways to cut its places in two that are tried, a row for each."""
        places, size = np.arange(self.size), self.size
        if not self.in_order and size <= MOST_FOR_SUBSETS:
            return (np.arange(1, 2 ** (size - 1))[:, None] >> places & 1).astype(bool)
        alone = np.eye(size, dtype=bool)[self.in_order :]
        return np.vstack([places < np.arange(1, self.in_order)[:, None], alone])

    def conditions(self, places_of_cells: Integers, gains: Floats) -> Masks:
        """List the conditions that a rule may have. Many levels go in order of their gains."""
        places = np.arange(self.size)
        if self.in_order:
            ends = combinations(range(self.in_order + 1), 2)
            found = [(low <= places) & (places < high) for low, high in ends]
            if self.size > self.in_order:
                found += [each | (places == self.in_order) for each in (places < 0, *found)]
            return np.array([each for each in found if not each.all()]).reshape(-1, self.size)
        if self.size <= MOST_FOR_SUBSETS:
            return np.vstack([self.splits(), ~self.splits()])
        by_place = np.bincount(places_of_cells, gains, self.size)
        return np.asarray(np.argsort(-by_place).argsort() < places[1:, None])

    def parts(self, mask: Masks) -> list[str]:
        return [self.factor.parts[each] for each in np.flatnonzero(mask[self.place_of])]

    def in_words(self, mask: Masks, *, is_joined: bool) -> str:
        taken, left = self._alternatives(mask), self.parts(~mask)
        is_negated = len(taken) > max(2, len(left))
        parts = left if is_negated else taken
        if len(parts) > _LISTED_PARTS + 1:
            parts = [*parts[:_LISTED_PARTS], f"one of {len(parts) - _LISTED_PARTS:,} more"]
        text = " or ".join(parts)
        if (len(parts) > 1 or len(label_parts(text)) > 1) and (is_joined or is_negated):
            text = f"({text})"
        return f"not {text}" if is_negated else text

    def _alternatives(self, mask: Masks) -> list[str]:
        """Name the parts that a condition takes, with a run of intervals as one."""
        labels, ordered, chosen = self.factor.parts, self.factor.in_order, self.parts(mask)
        run = np.flatnonzero(mask[self.place_of[:ordered]])
        if len(run) < 2:
            return chosen
        name = labels[0].rpartition("<")[0]
        low = labels[run[0] - 1].rpartition("<")[2] if run[0] else None
        high = labels[run[-1]].rpartition("<")[2] if run[-1] < ordered - 1 else None
        if high:
            joined = f"{low}<={name}<{high}" if low else f"{name}<{high}"
        else:
            joined = f"{name}>={low}" if low else f"any known {name}"
        return [joined, *chosen[len(run) :]]


def axes_of(experiment: Experiment, bins: Sequence[str]) -> tuple[list[CovariateAxis], Integers]:
    """Make an axis for each covariate, and find each bin's place on each axis."""
    factors = Bins(experiment).factors
    numbers = [{part: n for n, part in enumerate(each.parts)} for each in factors]
    # A number that is cut by a level is a further piece of that level's part.
    ends = np.cumsum([0, *(len(label_parts(each.parts[0])) for each in factors)]).tolist()
    parts = np.empty((len(bins), len(factors)), np.intp)
    for row, pieces in enumerate(map(label_parts, bins)):
        spans = zip(numbers, ends, ends[1:], strict=False)
        parts[row] = [known[", ".join(pieces[start:end])] for known, start, end in spans]
    axes = []
    for factor, column in zip(factors, parts.T, strict=True):
        axes.append(CovariateAxis.of(factor, np.bincount(column, minlength=len(factor.parts))))
        column[:] = axes[-1].place_of[column]
    return axes, parts


def totals(
    places: Integers, covariates: Sequence[int], features: Sequence[Floats], values: Floats
) -> Floats:
    """Each row of `values`, summed over the cells times each product of the features."""
    shape = [each.shape[1] for each in features]
    codes = np.ravel_multi_index(tuple(places[:, n] for n in covariates), shape)
    table = np.array([np.bincount(codes, each, np.prod(shape)) for each in values])
    table = table.reshape(-1, *shape) @ features[-1].T
    return np.asarray(features[0] @ table if len(features) == 2 else table)
