"""The map of the bins: a tile for each, or where they are too many, for each covariate's parts."""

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
    """A treatment is ahead for so many subjects of a bin."""

    bin: int
    treatment: int
    subjects: float


def with_map(
    pictures: Pictures, experiment: Experiment, tile: Callable[[int, str], Tile], caption: str
) -> Pictures:
    """`tile` is given each bin and its label. There is no map of too many."""
    bins = Bins(experiment)
    if len(bins) > MAPPED_BINS:
        return pictures
    return _with_tiles(pictures, [tile(bin, bins.label(bin)) for bin in range(len(bins))], caption)


def or_map_of_parts(
    pictures: Pictures, experiment: Experiment, leads: Iterable[Lead], ahead: str
) -> Pictures:
    """Unless there is a map already. `ahead` says what a lead means, as in "is best"."""
    if pictures.tiles:
        return pictures
    caption = (
        f"The {len(bins := Bins(experiment)):,} bins are too many to draw, so each row is a "
        f"covariate. A part has the colour of the treatment that {ahead} for most of its subjects, "
        f"and is strong where those are at least {percent(_NEARLY_ALL)}."
    )
    return _with_tiles(pictures, list(_parts(bins, experiment.treatments, leads, ahead)), caption)


def _parts(bins: Bins, names: Sequence[str], leads: Iterable[Lead], ahead: str) -> Iterator[Tile]:
    found: list[defaultdict[int, Counter[int]]] = [defaultdict(Counter) for _ in bins.factors]
    for bin, treatment, subjects in leads:
        for by_part, part in zip(found, bins.places(bin), strict=True):
            by_part[part][treatment] += subjects  # type: ignore[assignment]
    for factor, by_part in zip(bins.factors, found, strict=True):
        largest = sorted(by_part, key=lambda part: -by_part[part].total())[:_MOST_PARTS]
        row = factor.covariate + f" (the largest {_MOST_PARTS})" * (len(by_part) > _MOST_PARTS)
        for part in sorted(largest):
            [(treatment, subjects)] = by_part[part].most_common(1)
            share = subjects / by_part[part].total()
            text = f"“{names[treatment]}” {ahead} for {percent(share)}"
            yield Tile(factor.parts[part], treatment, share >= _NEARLY_ALL, text, row)


def _with_tiles(pictures: Pictures, tiles: list[Tile], caption: str) -> Pictures:
    return replace(pictures, tiles=tiles, captions={**pictures.captions, "map": caption})
