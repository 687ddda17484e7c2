"""Lays out the map that shows which treatment is ahead in each bin."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins
from stream_alloc.presentation.numbers import percent
from stream_alloc.reports.content import Pictures, Tile

MAPPED_BINS = 2500
_MOST_PARTS = 24  # of one covariate
_NEARLY_ALL = 0.8


class Lead(NamedTuple):
    """Records that a treatment is ahead for some number of a bin's subjects."""

    bin: int
    treatment: int
    subjects: float


def with_map(
    pictures: Pictures, experiment: Experiment, tile: Callable[[int, str], Tile], caption: str
) -> Pictures:
    """Add a map with one tile for each bin, unless the bins are too many to draw.

    `tile` makes a tile from a bin's number and its label.
    """
    bins = Bins(experiment)
    if len(bins) > MAPPED_BINS:
        return pictures
    return _with_tiles(pictures, [tile(bin, bins.label(bin)) for bin in range(len(bins))], caption)


def or_map_of_parts(
    pictures: Pictures, experiment: Experiment, leads: Iterable[Lead], ahead: str
) -> Pictures:
    """Add a map with a row for each covariate, if the bins were too many to get a map of their own.

    `ahead` says what a lead means, as in "is best".
    """
    if pictures.tiles:
        return pictures
    bins = Bins(experiment)
    caption = (
        f"The {len(bins):,} bins are too many to draw, so each row is a covariate (something known "
        "about a subject, such as age), and each tile is one of its values or ranges. A tile has "
        f"the colour of the treatment that {ahead} for the largest share of its subjects. The "
        f"colour is strong where that share is at least {percent(_NEARLY_ALL)}."
    )
    return _with_tiles(pictures, list(_parts(bins, experiment.treatments, leads, ahead)), caption)


def _parts(bins: Bins, names: Sequence[str], leads: Iterable[Lead], ahead: str) -> Iterator[Tile]:
    found: list[defaultdict[int, Counter[int]]] = [defaultdict(Counter) for _ in bins.factors]
    for bin, treatment, subjects in leads:
        for by_part, part in zip(found, bins.places(bin), strict=True):
            by_part[part][treatment] += subjects  # type: ignore[assignment]
    for factor, by_part in zip(bins.factors, found, strict=True):
        largest = sorted(by_part, key=lambda part: -by_part[part].total())[:_MOST_PARTS]
        row = factor.covariate
        if len(by_part) > _MOST_PARTS:
            row += f" (the {_MOST_PARTS} most common)"
        for part in sorted(largest):
            [(treatment, subjects)] = by_part[part].most_common(1)
            share = subjects / by_part[part].total()
            text = f"“{names[treatment]}” {ahead} for {percent(share)} of subjects"
            yield Tile(factor.parts[part], treatment, share >= _NEARLY_ALL, text, row)


def _with_tiles(pictures: Pictures, tiles: list[Tile], caption: str) -> Pictures:
    return replace(pictures, tiles=tiles, captions={**pictures.captions, "map": caption})
