"""Holds what a report says and shows, apart from how a terminal or a page lays it out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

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
    """A number that a page shows in large type, with a few words on what it means."""

    value: str
    meaning: str


class Listing(NamedTuple):
    """A table of text."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


class Point(NamedTuple):
    """One part of an experiment's answer, under a short label."""

    label: str
    lines: list[str]
    tone: Literal["plain", "good", "warning"] = "plain"


@dataclass(frozen=True)
class ReportText:
    """All the words and tables of a report. A terminal prints this, and a page adds pictures."""

    headline: str
    basis: str  # what was run, in a line
    summary: list[str]
    cautions: list[str]
    listings: list[Listing]
    figures: list[KeyFigure] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)  # they come straight after the headline


class Curve(NamedTuple):
    """A quantity to plot against the number of subjects so far."""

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
    """The data behind the charts and the map of one page."""

    assigned: Curve  # running totals
    interval_histories: list[IntervalHistory]
    regret: dict[str, Curve]  # the design first
    tiles: list[Tile]
    # Each picture's own remark, under "allocation", "intervals", "regret" and "map".
    captions: dict[str, str]
    treatments: Sequence[str] = ()  # if not the experiment's


class ForestRow(NamedTuple):
    """One comparison's line in a forest plot."""

    group: str
    text: str  # its figures, or why it has none
    estimate: float
    interval: Sequence[float] | None  # with none, nothing is drawn
    begins_section: bool


class Forest(NamedTuple):
    """A forest plot: one treatment's difference from others, with a line for each comparison."""

    title: str
    note: str
    treatment: int  # whose colour it takes
    left: str  # what each side of zero means
    right: str
    rows: list[ForestRow]


def first_bins(count: int, listed: int = LISTED_BINS) -> str:
    """Write the note for a table that leaves bins out, or nothing if it has them all."""
    if count <= listed:
        return ""
    return f"Only the {listed} largest of {count:,} bins are shown; --json has them all."
