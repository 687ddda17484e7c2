"""The regression's features. Each block has independent coefficients of one unknown scale."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from itertools import combinations
from math import comb, prod
from typing import NamedTuple

import numpy as np

from stream_alloc.learning.cells import Floats, Integers

_MOST_CANDIDATES = 64  # beyond the pairs, which are always tried
_LARGEST_INTERACTION = 256  # in combinations of parts


class Block(NamedTuple):
    """The features of one factor, or of the interaction of several."""

    factors: tuple[int, ...]
    rows: Integers  # by cell: its row of `features`
    features: Floats  # for each combination of parts


def main_block(factor: int, places: Integers, counts: Floats, size: int, in_order: int) -> Block:
    """The features of one factor by itself.

    They average to nothing over the subjects, so that an intercept is an average effect.
    """
    features, shares = _basis(size, in_order), np.bincount(places, counts, size) + 1
    return Block((factor,), places, features - shares @ features / shares.sum())


def interaction(blocks: Sequence[Block]) -> Block:
    """The features of several factors together: every product of their own."""
    return reduce(_product, blocks)


def project(tables: Floats, features: Sequence[Floats]) -> Floats:
    """Multiply `tables` by the features of an interaction, without building those features.

    `features` holds those of each of the interaction's factors.
    """
    for each in features:
        tables = tables.reshape(len(tables), len(each), -1).transpose(0, 2, 1) @ each
    return tables.reshape(len(tables), -1)


def candidates(sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """The interactions worth trying: each pair of factors, and larger sets if factors are few."""
    factors, total = [n for n, size in enumerate(sizes) if size > 1], 0
    for order in range(2, len(factors) + 1):
        total += comb(len(factors), order)
        if order > 2 and total > _MOST_CANDIDATES:
            return
        for chosen in combinations(factors, order):
            if prod(sizes[each] for each in chosen) <= _LARGEST_INTERACTION:
                yield chosen


def _product(one: Block, other: Block) -> Block:
    features = one.features[:, None, :, None] * other.features[None, :, None, :]
    return Block(
        one.factors + other.factors,
        one.rows * len(other.features) + other.rows,
        features.reshape(len(one.features) * len(other.features), -1),
    )


@lru_cache(maxsize=256)
def _basis(size: int, in_order: int) -> Floats:
    """A factor's features, scaled so that standard normal coefficients give effects of variance 1.

    The first `in_order` parts take a random walk, so that near intervals have like effects. The
    others are independent.
    """
    if in_order < 2:  # any rotation would do, so `eigh` would not give the same one everywhere
        waves = np.cos(np.outer(np.arange(size) + 0.5, np.arange(1, size)) * np.pi / size)
        return waves * (2 / max(1, size - 1)) ** 0.5  # type: ignore[no-any-return]
    kernel, steps = np.eye(size), np.arange(in_order)
    walk = _centred(np.minimum.outer(steps, steps).astype(float))
    kernel[:in_order, :in_order] = walk / walk.diagonal().mean()
    values, vectors = np.linalg.eigh(_centred(kernel))
    basis: Floats = vectors[:, 1:] * np.sqrt(size * values[1:] / values.sum())
    return basis


def _centred(kernel: Floats) -> Floats:
    means = kernel.mean(axis=0)
    centred: Floats = kernel - means - means[:, None] + means.mean()
    return centred
