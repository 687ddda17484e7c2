"""Edition 2's randomisation, for a whole batch at a time."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import exp, log
from typing import NamedTuple

from numpy.random import Generator, default_rng

from stream_alloc.policy.edition2.policy import PILOT_SUBJECTS, Edition2Policy
from stream_alloc.policy.edition2.randomisation import Offer, Randomiser
from stream_alloc.policy.edition2.state import Edition2BinState, Rounds

# Turns forget their past within so many subjects. The others in a batch make whole rounds.
_DRAWN_SINGLY = 24
_ALL_MATCHED_FROM = 200  # subjects of each treatment in a stratum


class Dealt(NamedTuple):
    """How many of a stratum's subjects get each treatment."""

    counts: Sequence[int]
    chances: dict[int, float] | None = None  # for a single subject


class Dealer:
    """Cuts a bin's batch into the strata that the allocator would, and draws with its own code."""

    def __init__(self, policy: Edition2Policy, rng: Generator) -> None:
        self._policy, self._rng = policy, rng
        self._rounds: dict[int, Rounds] = {}

    def deal(
        self, state: Edition2BinState, withdrawn: Sequence[int], subjects: int, batches: int
    ) -> Iterator[Dealt]:
        """Assign a batch's subjects, stratum by stratum.

        `batches` is above 1 where a plan has merged several into one.
        """
        policy, rng = self._policy, self._rng
        offer, shares = policy.offer(state, withdrawn, None), policy.balance_shares
        pilot = min(subjects, max(0, PILOT_SUBJECTS - state.subjects))
        for size in filter(None, (pilot, subjects - pilot)):
            if batches > 1 and len(offer.treatments) > 1:
                yield from self._merged(offer, size, size / batches / len(shares))
                continue
            sizes = rng.multinomial(size, shares).tolist() if len(shares) > 1 else [size]
            for group, count in enumerate(sizes):
                if count:
                    rounds = self._rounds.setdefault(group, Rounds())
                    yield from _stratum(policy, offer, rounds, count, rng)

    def _merged(self, offer: Offer, size: int, stratum_size: float) -> Iterator[Dealt]:
        """Assign several batches' subjects at once, as if in strata of `stratum_size`.

        Small strata leave some subjects unmatched, and merging must not hide that. So the unmatched
        share of each treatment goes into a stratum of its own.
        """
        rounds = self._rounds.setdefault(0, Rounds())
        counts = _counts(self._policy.randomiser, offer, rounds, size, self._rng)
        share = _matched_share(self._policy, round(4 * log(stratum_size)) / 4)
        lot = self._rng.random()  # rounds up or down without bias
        matched = [int(share * count + lot) for count in counts]
        yield Dealt(matched)
        for treatment, count in enumerate(counts):
            if count != matched[treatment]:
                unmatched = [0] * len(counts)
                unmatched[treatment] = count - matched[treatment]
                yield Dealt(unmatched)


def _stratum(
    policy: Edition2Policy, offer: Offer, rounds: Rounds, size: int, rng: Generator
) -> Iterator[Dealt]:
    """Assign one stratum: as a whole, or subject by subject if it is compared by chances."""
    randomiser = policy.randomiser
    if size > policy.most_by_chances or len(offer.probabilities) == 1:
        yield Dealt(_counts(randomiser, offer, rounds, size, rng))
        return
    for number in rng.bit_generator.random_raw(size).tolist():
        counts, chances = [0] * len(randomiser.ratios), randomiser.chances(offer, rounds)
        counts[randomiser.draw(offer, rounds, number)] = 1
        yield Dealt(counts, chances)


def _counts(
    randomiser: Randomiser, offer: Offer, rounds: Rounds, size: int, rng: Generator
) -> list[int]:
    """Draw how many of `size` subjects get each treatment."""
    counts, total = [0] * len(randomiser.ratios), offer.edges[-1]
    if not randomiser.takes_turns:
        drawn = rng.multinomial(size, list(offer.probabilities.values())).tolist()
        for treatment, count in zip(offer.probabilities, drawn, strict=True):
            counts[treatment] = count
        return counts
    if offer.holdout:
        counts[randomiser.control] = held_out = rng.binomial(size, offer.holdout / 1e6)
        size -= held_out
    if len(offer.treatments) == 1:
        counts[offer.treatments[0]] += size
        return counts
    whole = max(0, size - _DRAWN_SINGLY) // total
    for treatment in offer.treatments:
        counts[treatment] += whole * randomiser.ratios[treatment]
    for number in rng.bit_generator.random_raw(size - whole * total).tolist():
        counts[randomiser.draw_among(offer, rounds, number)] += 1
    return counts


@lru_cache(maxsize=256)
def _matched_share(policy: Edition2Policy, log_size: float) -> float:
    """The information in strata of about this size, as a share of that in a large one."""
    offer, size = policy.offer(policy.new_bin(), (), None), exp(log_size)
    if size > _ALL_MATCHED_FROM * len(offer.treatments):
        return 1.0
    rng, rounds, found, subjects = default_rng(0), Rounds(), 0.0, 0
    strata = min(20_000, max(100, int(1000 / size)))
    for count in rng.poisson(size, strata).tolist():
        if not count:
            continue
        subjects += count
        for counts, chances in _stratum(policy, offer, rounds, count, rng):
            if chances:
                found += _information(chances.get(0, 0), chances.get(1, 0))
            else:
                found += _information(counts[0], counts[1])
    ideal = subjects * _information(offer.probabilities[0], offer.probabilities[1])
    return min(1.0, found / ideal) if ideal else 1.0


def _information(one: float, other: float) -> float:
    """The precision of a difference between two samples of these sizes and unit variance."""
    return one * other / (one + other) if one and other else 0.0
