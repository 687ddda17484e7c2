"""What a report says and shows. A terminal prints the `ReportText` alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_alloc.simulation.world import Floats

LISTED_BINS = 50
POLICY_NAMES = {
    "design": "This design",
    "as_run": "The trial as it was run",
    "even_split": "Even split",
    "ucb1": "UCB1",
    "beta_thompson": "Beta-Thompson",
}


class KeyFigure(NamedTuple):
    value: str
    meaning: str


class Listing(NamedTuple):
    """A table of text."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


@dataclass(frozen=True)
class ReportText:
    headline: str
    basis: str  # what was run, in a line
    summary: list[str]
    cautions: list[str]
    listings: list[Listing]
    figures: list[KeyFigure] = field(default_factory=list)


class Curve(NamedTuple):
    subjects: Floats
    values: Floats  # by point, then by treatment if there is one for each


class IntervalHistory(NamedTuple):
    """One bin's estimates over time."""

    bin: str
    subjects: Floats  # in the whole experiment, at each point
    welfare: Floats  # by point and treatment: the estimate and its two limits, or NaN
    exits: dict[int, float]  # the subjects at which a treatment was eliminated


class Tile(NamedTuple):
    """A bin on the map, or one part of a covariate."""

    bin: str
    treatment: int | None  # whose colour it takes
    is_settled: bool
    text: str
    covariate: str | None = None


@dataclass(frozen=True)
class Pictures:
    assigned: Curve  # running totals
    interval_histories: list[IntervalHistory]
    regret: dict[str, Curve]  # the design first
    tiles: list[Tile]
    # Each picture's own remark, under "allocation", "intervals", "regret" and "map".
    captions: dict[str, str]
    treatments: Sequence[str] = ()  # if not the experiment's


class ForestRow(NamedTuple):
    group: str
    text: str  # its figures, or why it has none
    estimate: float | None
    interval: Sequence[float] | None
    final_interval: Sequence[float] | None
    begins_section: bool


class Forest(NamedTuple):
    """One treatment's differences from the control."""

    title: str
    note: str
    treatment: int  # whose colour it takes
    left: str  # what each side of zero means
    right: str
    rows: list[ForestRow]


def first_bins(count: int, listed: int = LISTED_BINS) -> str:
    """The note under a listing that leaves bins out."""
    if count <= listed:
        return ""
    return f"These are the {listed} largest of {count:,} bins; --json has them all."
