"""What a report says and shows. A terminal prints the `Findings` alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_alloc.study.world import Floats


class Listing(NamedTuple):
    """A table of text."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


@dataclass(frozen=True)
class Findings:
    headline: str
    basis: str  # what was run, in a line
    summary: list[str]
    cautions: list[str]
    listings: list[Listing]
    figures: list[tuple[str, str]] = field(default_factory=list)  # a number, and what it is


class Curve(NamedTuple):
    subjects: Floats
    values: Floats  # by point, then by treatment if there is one for each


class Narrowing(NamedTuple):
    """One bin's estimates over time."""

    bin: str
    subjects: Floats  # in the whole experiment, at each point
    welfare: Floats  # by point and treatment: the estimate and its two limits, or NaN
    exits: dict[int, float]  # the subjects at which a treatment was eliminated


class Tile(NamedTuple):
    """A bin on the map."""

    bin: str
    treatment: int | None  # whose colour it takes
    is_settled: bool
    text: str


@dataclass(frozen=True)
class Pictures:
    assigned: Curve  # running totals
    narrowings: list[Narrowing]
    regret: dict[str, Curve]  # the design first
    tiles: list[Tile]
    # Each picture's own remark, under "allocation", "intervals", "regret" and "map".
    captions: dict[str, str]
    treatments: Sequence[str] = ()  # if not the experiment's
