"""Compares two treatments' means over many bins at once, with the tests that a bin uses.

docs/proofs.md has the argument.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, cast

from stream_alloc.experiment.outcomes import Outcome
from stream_alloc.policy.bin_state import Stratum
from stream_alloc.policy.edition2.asymptotic import AsymptoticTest
from stream_alloc.policy.edition2.comparison import PairTest, matches
from stream_alloc.policy.edition2.mean_test import (
    LEVEL_MEMORY,
    MeanTest,
    bet_by_counts,
    bet_on_several_by_chances,
)
from stream_alloc.policy.edition2.state import BetSums, Edition2BinState
from stream_alloc.policy.moments import Moments, Summary
from stream_alloc.policy.welfare import Linear

# Weighting by counts costs about one of a stratum's subjects, so it needs so many of the pair's.
_FEWEST_BY_COUNTS = 16
_PAIR = (0, 1)
_NO_OUTCOMES = Summary(0, 0.0, 0.0, 0.0, 0.0)


class Proof(NamedTuple):
    """The figures that show one treatment to be worse than another."""

    difference: float  # its mean less the other's, in the outcome's own units
    wealth: float
    wealth_needed: float


@dataclass(slots=True)
class _RecentMean:
    """The level of the latest outcomes, on the [0, 1] scale."""

    mean: float = 0.0
    size: float = 0.0

    def add(self, mean: float, size: float) -> None:
        self.size = min(LEVEL_MEMORY, self.size) + size
        self.mean += (mean - self.mean) * size / self.size


class OverallComparison:
    """Gathers two treatments' evidence from the strata of any bins, as if all were one bin's.

    The chance that it ever shows a given one of them to be worse, when it is not, is `error`.
    """

    def __init__(self, outcome: Outcome, treatments: tuple[int, int], error: float) -> None:
        self._treatments, self._welfare = treatments, Linear(outcome, 1.0, 0.0)
        kind = MeanTest if outcome.is_bounded else AsymptoticTest
        self._test: PairTest = kind(self._welfare, error)
        self._alpha = error * (1 - kind.reserved)
        self._state = Edition2BinState.empty(len(_PAIR))
        self._level = _RecentMean()
        self._levels_of_bins: dict[Hashable, _RecentMean] = {}  # of those with large strata

    def add(self, bin: Hashable, stratum: Stratum) -> None:
        """Take in a stratum. It may give chances whatever its size, and its stand-ins are in."""
        outcomes = {
            side: found
            for side, each in enumerate(self._treatments)
            if (found := stratum.outcomes.get(each)) and found.count
        }
        expected = None
        if stratum.chances:
            subjects = sum(stratum.assigned.values())
            chances = [stratum.chances.get(each, 0.0) for each in self._treatments]
            if not all(chances):
                return
            if subjects * sum(chances) < _FEWEST_BY_COUNTS:
                expected = {side: subjects * chance for side, chance in enumerate(chances)}
        if isinstance(self._test, AsymptoticTest):
            self._test.add(self._state, outcomes, expected)
            return
        if expected:
            self._note_reporting(stratum, outcomes)
        self._bet(bin, outcomes, expected)

    def proof_against(self, loser: int, margin: float = 0.0) -> Proof | None:
        """Show that this one of the two is worse by more than `margin`, if the evidence does."""
        test, state, welfare = self._test, self._state, self._welfare
        if _PAIR not in state.pairs:
            return None
        behind = self._treatments.index(loser)
        found = test.evidence(state, 1 - behind, behind, self._alpha, -margin / welfare.scale)
        if found is None:
            return None
        gap = test.difference(state, behind, 1 - behind) or 0.0
        wealths = (cast(float, found[each]) for each in ("wealth", "wealth_needed"))
        return Proof(welfare.sign * welfare.scale * gap, *wealths)

    def _note_reporting(self, stratum: Stratum, outcomes: dict[int, Moments]) -> None:
        for side, record in enumerate(self._state.records):
            record.compared_by_chance += stratum.assigned.get(self._treatments[side], 0)
            record.reported_by_chance += outcomes[side].count if side in outcomes else 0

    def _bet(
        self, bin: Hashable, outcomes: dict[int, Moments], expected: dict[int, float] | None
    ) -> None:
        """Bet around the level of earlier outcomes: the bin's own, if it has had enough."""
        summaries = {side: self._welfare.summarise(found) for side, found in outcomes.items()}
        level = self._levels_of_bins.get(bin, self._level)
        if level.size:  # or else these outcomes only find the level
            bet = bet_on_several_by_chances if expected else bet_by_counts
            for match in matches(outcomes, expected, ()):
                sums = cast(BetSums, self._state.pairs.setdefault(_PAIR, BetSums()))
                bet(sums, match, dict.fromkeys(_PAIR, _NO_OUTCOMES) | summaries, level.mean)
        if size := sum(each.size for each in summaries.values()):
            mean = sum(each.size * each.mean for each in summaries.values()) / size
            self._level.add(mean, size)
            if size >= _FEWEST_BY_COUNTS or bin in self._levels_of_bins:
                self._levels_of_bins.setdefault(bin, _RecentMean()).add(mean, size)
