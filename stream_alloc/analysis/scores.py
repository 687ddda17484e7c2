"""Sums for regressing outcomes on who got what, less their chance of getting it.

With z for that surprise and r for the outcome less its usual level, Σ z r has the expectation
Σ z z' θ for treatments' effects θ, however the chances and the level moved (Robinson, 1988). No
chance is divided by, so a tiny one does no harm.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from math import fsum
from typing import NamedTuple

import numpy as np

from stream_alloc.analysis.conditions import Masks
from stream_alloc.analysis.levels import Floats, Integers
from stream_alloc.analysis.observations import FoldedBatches, FoldedStratum
from stream_alloc.analysis.resuming import keep, resume
from stream_alloc.analysis.rows import shifted

_BUFFERED_ROWS = 2000
_REMEMBERED_OUTCOMES = 100
# A usual level that rests on so many outcomes is shrunk by half.
_SHRINKAGE = 20
_ROUNDS = 3


class Scores(NamedTuple):
    """The regression's sums. Arrays go by cell of subjects, then by covariate or treatment."""

    places: Integers
    outcomes: Floats
    squares: Floats  # Σ r²
    products: Floats  # Σ z r
    information: Floats  # Σ z z'
    noise: Floats  # Σ z z' r²

    def where(self, is_kept: Masks) -> "Scores":
        return Scores(self.places[is_kept], *(each[is_kept] for each in self[1:]))

    def by(self, covariates: Sequence[int]) -> "Scores":
        """Merge the cells that agree on these covariates. Their other places then mean nothing."""
        codes = np.zeros(len(self.places), np.intp)
        for each in covariates:
            codes = codes * (self.places[:, each].max() + 1) + self.places[:, each]
        order = codes.argsort()
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        sums = (np.add.reduceat(each.take(order, axis=0), starts) for each in self[1:])
        return Scores(self.places[order[starts]], *sums)


class _ScoredOutcomes(NamedTuple):
    """One treatment's outcomes in one stratum."""

    bin: str
    fold: int
    terms: list[float]  # 1, and then z
    sums: list[float]  # of the powers 0 to 2 of the outcomes less their origin
    excess: float  # of that origin, over the usual level at the time


def scores_of(
    batches: FoldedBatches,
    bins: Mapping[str, int],
    places: Integers,
    treatments: Sequence[int],
    sign: int,
) -> tuple[Scores, Integers]:
    """Sum the subjects of each bin and fold, and say which fold each row is. Higher is better."""
    running, unread = resume(batches, key := ("scores", *treatments))
    running = running or _RunningSums(treatments)
    running.add(unread())
    sums = running.sums * (1, sign, 1)
    keys = [(bins[bin], fold) for bin, fold in running.rows]
    keep(batches, key, running)
    del running  # unless it is kept, its memory is needed
    bin_of, folds = np.array(keys, np.intp).reshape(-1, 2).T
    places = places[bin_of]
    levels = _usual_levels([*places.T, bin_of], sums[:, 0, 0, 0], sums[:, 0, 0, 1])
    for row in range(len(treatments) + 1):
        sums[:, row] = shifted(sums[:, row], -levels[:, None])
    parts = sums[:, 0, 0, 0], sums[:, 0, 0, 2], sums[:, 0, 1:, 1], sums[:, 1:, 1:, 0]
    return Scores(places, *(each.copy() for each in (*parts, sums[:, 1:, 1:, 2]))), folds


class _RunningSums:
    """The sums of each bin and fold, before the usual levels of the bins are taken out."""

    def __init__(self, treatments: Sequence[int]) -> None:
        self._treatments, size = treatments, len(treatments) + 1
        self.rows: dict[tuple[str, int], int] = {}  # by bin and fold
        self.sums = np.zeros((0, size, size, 3))  # Σ u u' r^k, where u is 1 and then z
        self._level = self._recent = 0.0

    def add(self, batches: Iterable[list[FoldedStratum]]) -> None:
        rows, scored = self.rows, chain.from_iterable(map(self._scored, batches))
        while chunk := list(islice(scored, _BUFFERED_ROWS)):
            numbers = [rows.setdefault((each.bin, each.fold), len(rows)) for each in chunk]
            self.sums.resize((len(rows), *self.sums.shape[1:]), refcheck=False)
            _, _, terms, own, excesses = zip(*chunk, strict=True)
            powers = shifted(np.array(own), np.array(excesses))
            np.add.at(self.sums, numbers, np.einsum("ni,nj,nk->nijk", terms, terms, powers))

    def _scored(self, batch: list[FoldedStratum]) -> Iterator[_ScoredOutcomes]:
        """Measure outcomes from their batch's mean, or the latest subjects' if it is small."""
        known = [each for *_, stratum in batch for each in stratum.outcomes.values()]
        if not (count := sum(each.sums[0] for each in known)):
            return
        self._recent = max(count, min(self._recent + count, _REMEMBERED_OUTCOMES))
        above = fsum(each.sums[0] * (each.origin - self._level) + each.sums[1] for each in known)
        self._level += above / self._recent
        for fold, _, stratum in batch:
            chances = [stratum.chances.get(each, 0.0) for each in self._treatments]
            total = sum(chances)
            for place, treatment in enumerate(self._treatments):
                if found := stratum.outcomes.get(treatment):
                    terms = [1.0, *(-each / total for each in chances)]
                    terms[1 + place] += 1
                    excess = found.origin - self._level
                    yield _ScoredOutcomes(stratum.bin, fold, terms, found.sums[:3], excess)


def _usual_levels(groupings: Sequence[Integers], counts: Floats, totals: Floats) -> Floats:
    """Fit each cell's usual outcome from its covariates alone, which only takes away noise."""
    effects = np.zeros((len(groupings), len(counts)))
    for _ in range(_ROUNDS):
        for effect, groups in zip(effects, groupings, strict=True):
            left = totals - counts * (effects.sum(axis=0) - effect)
            means = np.bincount(groups, left) / (np.bincount(groups, counts) + _SHRINKAGE)
            effect[:] = means[groups]
    return np.asarray(effects.sum(axis=0))
