"""What a rule is given about each treatment, and what it decides."""

from collections.abc import Mapping
from typing import NamedTuple

from stream_alloc.policy.moments import Summary
from stream_alloc.policy.welfare import WelfareFunction

Figure = float | int | str | None


class ScoredSample(NamedTuple):
    """A remaining treatment's outcomes on the [0, 1] scale, and their score."""

    treatment: int
    summary: Summary
    score: float
    offset: float = 0.0  # what `thompson` adds to the score, to allow for when it was given


class Verdict(NamedTuple):
    """A decision to eliminate `treatment`, which lost to `beaten_by`, with the figures why."""

    treatment: int
    beaten_by: int
    evidence: dict[str, Figure]


def verdict(
    loser: ScoredSample,
    winner: ScoredSample,
    welfare: WelfareFunction,
    figures: Mapping[str, Figure],
) -> Verdict:
    """A verdict with the figures that every rule reports, in own units, and the rule's own."""
    evidence: dict[str, Figure] = {
        **figures,
        "welfare": welfare.in_own_units(loser.score),
        "best_welfare": welfare.in_own_units(winner.score),
        "gap": welfare.scale * (winner.score - loser.score),
        "counted": loser.summary.size,
        "best_counted": winner.summary.size,
    }
    return Verdict(loser.treatment, winner.treatment, evidence)
