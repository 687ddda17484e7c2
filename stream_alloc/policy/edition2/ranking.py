"""Ranking treatments on like-for-like comparisons."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from stream_alloc.policy.edition2.comparison import (
    ALL_PAIRS_UP_TO,
    PairTest,
    pair_key,
    pairs_among,
)
from stream_alloc.policy.edition2.state import Edition2BinState

_ENOUGH_TO_LEAD = 20  # matched outcomes


class AnchorGap(NamedTuple):
    """How far a treatment is ahead of the anchor, and how many matched outcomes say so.

    The anchor is the treatment that has been compared with the others most.
    """

    difference: float
    outcomes: float


def standings(
    test: PairTest, state: Edition2BinState, treatments: Sequence[int]
) -> dict[int, AnchorGap]:
    """Compare each treatment with the anchor, which comes first in the result.

    A treatment that was never randomised together with the anchor is left out.
    """
    compared = dict.fromkeys(treatments, 0.0)
    for key in pairs_among(treatments, state.references):
        if pair := state.pairs.get(key):
            compared[key[0]] += pair.outcomes
            compared[key[1]] += pair.outcomes
    # With only two treatments the first figure is always tied, so their own counts decide.
    anchor = max(treatments, key=lambda each: (compared[each], state.counted[each]))
    found = {anchor: AnchorGap(0.0, compared[anchor])}
    for each in treatments:
        pair = state.pairs.get(pair_key(each, anchor))
        if pair and pair.outcomes and (gap := test.difference(state, each, anchor)) is not None:
            found[each] = AnchorGap(gap, pair.outcomes)
    return found


def ranked(test: PairTest, state: Edition2BinState, found: dict[int, AnchorGap]) -> list[int]:
    """Put the treatments in order, best first.

    One that has hardly been tried comes after the others, however lucky it has been.
    """
    if len(found) == 1:
        return list(found)
    _, *rivals = found.values()
    enough = min(_ENOUGH_TO_LEAD, max([each.outcomes for each in rivals]) / 2)
    scores = {each: standing.difference for each, standing in found.items()}
    if 2 < len(found) <= ALL_PAIRS_UP_TO:
        _reconcile(test, state, scores)
    return sorted(found, key=lambda each: (found[each].outcomes < enough, -scores[each]))


def _reconcile(test: PairTest, state: Edition2BinState, scores: dict[int, float]) -> None:
    """Adjust each treatment's score to agree with all of its comparisons.

    Pairs that met at different times can disagree. This is one sweep toward their weighted
    least-squares fit, as in a network meta-analysis.
    """
    comparisons: dict[int, list[tuple[int, float, float]]] = {each: [] for each in scores}
    for key in combinations(sorted(scores), 2):
        pair = state.pairs.get(key)
        if pair and pair.outcomes and (gap := test.difference(state, *key)) is not None:
            comparisons[key[0]].append((key[1], gap, pair.outcomes))
            comparisons[key[1]].append((key[0], -gap, pair.outcomes))
    for each in reversed(scores):  # the anchor last
        total = weights = 0.0
        for other, gap, outcomes in comparisons[each]:
            total += outcomes * (scores[other] + gap)
            weights += outcomes
        scores[each] = total / weights
