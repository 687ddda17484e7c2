"""Sums for regressing outcomes on who got what, less their chance of getting it.

With z for that surprise and r for the outcome less its usual level, Σ z r has the expectation
Σ z z' θ for treatments' effects θ, however the chances and the level moved (Robinson, 1988). No
chance is divided by, so a tiny one does no harm.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, islice
from math import fsum
from operator import attrgetter
from typing import NamedTuple
from zlib import crc32

import numpy as np

from stream_alloc.analysis.conditions import Masks
from stream_alloc.analysis.levels import Floats, Integers
from stream_alloc.analysis.rows import shifted
from stream_alloc.log.subjects import Subject

FOLDS = 5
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


def fold_of(subject: Subject) -> int:
    return crc32(subject.id.encode(errors="replace")) % FOLDS


def scores_of(
    subjects: Iterable[Subject],
    bins: Mapping[str, int],
    places: Integers,
    treatments: Sequence[int],
    sign: int,
) -> tuple[Scores, Integers]:
    """Sum the subjects of each bin and fold, and say which fold each row is. Higher is better."""
    size, rows = len(treatments) + 1, dict[int, int]()
    sums = np.zeros((0, size, size, 3))  # Σ u u' r^k, where u is 1 and then z
    residuals = _residuals(subjects, treatments)
    while chunk := list(islice(residuals, _BUFFERED_ROWS)):
        keys = (bins[subject.bin] * FOLDS + fold_of(subject) for subject, _, _ in chunk)
        numbers = [rows.setdefault(key, len(rows)) for key in keys]
        sums.resize((len(rows), size, size, 3), refcheck=False)
        terms = np.array([surprises for _, surprises, _ in chunk])
        powers = np.vander([sign * residual for _, _, residual in chunk], 3, increasing=True)
        np.add.at(sums, numbers, np.einsum("ni,nj,nk->nijk", terms, terms, powers))
    bin_of, folds = np.divmod(np.array(list(rows), np.intp), FOLDS)
    places = places[bin_of]
    levels = _usual_levels([*places.T, bin_of], sums[:, 0, 0, 0], sums[:, 0, 0, 1])
    for row in range(size):
        sums[:, row] = shifted(sums[:, row], -levels[:, None])
    parts = sums[:, 0, 0, 0], sums[:, 0, 0, 2], sums[:, 0, 1:, 1], sums[:, 1:, 1:, 0]
    return Scores(places, *(each.copy() for each in (*parts, sums[:, 1:, 1:, 2]))), folds


def _residuals(
    subjects: Iterable[Subject], treatments: Sequence[int]
) -> Iterator[tuple[Subject, list[float], float]]:
    """Give each subject with its u, and with its outcome less the usual level at the time.

    That level is the mean of its batch, or of the latest subjects if the batch is small.
    """
    known = (each for each in subjects if each.analysed is not None)
    level, recent = 0.0, 0
    for _, group in groupby(known, attrgetter("batch")):
        batch = [(each, each.analysed or 0.0) for each in group]
        recent = max(len(batch), min(recent + len(batch), _REMEMBERED_OUTCOMES))
        level += fsum(value - level for _, value in batch) / recent
        for subject, value in batch:
            if subject.draw and subject.treatment in treatments:
                chances = dict(subject.draw.chances)
                total = sum(chances.get(each, 0.0) for each in treatments)
                z = [-chances.get(each, 0.0) / total for each in treatments]
                z[treatments.index(subject.treatment)] += 1
                yield subject, [1.0, *z], value - level


def _usual_levels(groupings: Sequence[Integers], counts: Floats, totals: Floats) -> Floats:
    """Fit each cell's usual outcome from its covariates alone, which only takes away noise."""
    effects = np.zeros((len(groupings), len(counts)))
    for _ in range(_ROUNDS):
        for effect, groups in zip(effects, groupings, strict=True):
            left = totals - counts * (effects.sum(axis=0) - effect)
            means = np.bincount(groups, left) / (np.bincount(groups, counts) + _SHRINKAGE)
            effect[:] = means[groups]
    return np.asarray(effects.sum(axis=0))
