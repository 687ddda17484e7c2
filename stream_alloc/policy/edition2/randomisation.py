"""Drawing a subject's treatment: by turns, by fixed ratios or by a bin's weights."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

from msgspec import Struct

from stream_alloc.experiment import Experiment
from stream_alloc.policy.edition2.state import Rounds

_MILLION = 1_000_000


class Offer(Struct, gc=False):
    """What subjects with the same `allowed` list can get, until the next control event."""

    treatments: Sequence[int]
    edges: Sequence[int]  # the running totals of their weights
    holdout: int  # in millionths
    probabilities: dict[int, float]  # in the long run, with the holdout


class Randomiser:
    """Draws each subject's treatment from an offer, and keeps turns balanced.

    Turns are the big stick design (Soares and Wu, 1983), for any number of treatments. A subject is
    drawn among the treatments that are fewer than `max_imbalance` rounds ahead.
    """

    def __init__(self, experiment: Experiment) -> None:
        allocation = experiment.allocation
        self.ratios = [(allocation.ratio or {}).get(name, 1) for name in experiment.treatments]
        self._is_even = max(self.ratios) == 1
        self.takes_turns = allocation.method == "turns"
        self._most_ahead = [(allocation.max_imbalance or 0) * ratio for ratio in self.ratios]
        self.control = experiment.control_index
        self._holdout = min(_MILLION - 1, round((allocation.holdout or 0) * _MILLION))

    def offer(self, treatments: Sequence[int], weights: Sequence[int], holds_out: bool) -> Offer:
        holdout = self._holdout if holds_out else 0
        probabilities = self._mixed(treatments, weights, holdout)
        return Offer(treatments, tuple(accumulate(weights)), holdout, probabilities)

    def draw(self, offer: Offer, rounds: Rounds, number: int) -> int:
        """Pick a subject's treatment, with a `number` that is uniform on at least 64 bits."""
        if offer.holdout:
            number, lot = divmod(number, _MILLION)
            if lot < offer.holdout:
                return self.control
        return self.draw_among(offer, rounds, number)

    def draw_among(self, offer: Offer, rounds: Rounds, number: int) -> int:
        """Pick the treatment of a subject who is not held out."""
        treatments, edges = offer.treatments, offer.edges
        if len(treatments) == 1:
            return treatments[0]
        if not self.takes_turns:
            return treatments[bisect_right(edges, number % edges[-1])]
        number, ticket = divmod(number, edges[-1])
        treatment = treatments[bisect_right(edges, ticket)]
        ahead = rounds.ahead
        # Drawing again among the eligible, only when needed, gives the same chances and is quick.
        if treatment >= len(ahead) or ahead[treatment] >= self._most_ahead[treatment]:
            self._complete_rounds(treatments, ahead)
            if ahead[treatment] >= self._most_ahead[treatment]:
                eligible = [each for each in treatments if ahead[each] < self._most_ahead[each]]
                treatment = self._by_ratios(eligible, number)
        ahead[treatment] += 1
        return treatment

    def chances(self, offer: Offer, rounds: Rounds) -> dict[int, float]:
        """The next subject's exact chances, given the turns so far."""
        if not self.takes_turns or len(offer.treatments) == 1:
            return offer.probabilities
        ahead = rounds.ahead
        self._complete_rounds(offer.treatments, ahead)
        eligible = [each for each in offer.treatments if ahead[each] < self._most_ahead[each]]
        if len(eligible) == len(offer.treatments):
            return offer.probabilities
        return self._mixed(eligible, [self.ratios[each] for each in eligible], offer.holdout)

    def _by_ratios(self, treatments: Sequence[int], number: int) -> int:
        if self._is_even:
            return treatments[number % len(treatments)]
        edges = list(accumulate(map(self.ratios.__getitem__, treatments)))
        return treatments[bisect_right(edges, number % edges[-1])]

    def _complete_rounds(self, treatments: Sequence[int], ahead: list[int]) -> None:
        """Subtract from `ahead` the rounds that all these treatments have completed.

        No count goes below zero, so a treatment that was away does not catch up.
        """
        ratios = self.ratios
        if len(ahead) < len(ratios):
            ahead += [0] * (len(ratios) - len(ahead))
        if self._is_even and len(treatments) == len(ratios):
            complete = min(ahead)
        else:
            complete = min([ahead[each] // ratios[each] for each in treatments])
        if complete:
            for each, ratio in enumerate(ratios):
                left = ahead[each] - complete * ratio
                ahead[each] = left if left > 0 else 0

    def _mixed(
        self, treatments: Sequence[int], weights: Sequence[int], holdout: int
    ) -> dict[int, float]:
        """Each treatment's probability, once the control has been given the holdout."""
        total = sum(weights)
        if not holdout:
            return {each: weights[place] / total for place, each in enumerate(treatments)}
        rest = _MILLION - holdout
        parts = {each: rest * weight for each, weight in zip(treatments, weights, strict=True)}
        parts[self.control] = parts.get(self.control, 0) + holdout * total
        return {each: part / (_MILLION * total) for each, part in parts.items()}
