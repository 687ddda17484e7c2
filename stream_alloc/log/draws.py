"""The chances that a subject had, which no event gives in full."""

from typing import Any

from msgspec import Struct

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.items import Enrol, EnrolWithTerms, Terms

_NO_TERMS = Terms()


class Draw(Struct, array_like=True, frozen=True, gc=False):
    """The chances that a subject had. Those of a bin with equal draws were randomised together."""

    period: int  # the control events so far
    # Each treatment that the subject could have had, and its long-run chance: 0 once eliminated.
    chances: tuple[tuple[int, float], ...]
    allowed: tuple[int, ...] | None
    balance: tuple[str, ...] = ()  # the subject's part of each covariate that only balances


def draw_of(allocator: Allocator[Any, Any], item: Enrol) -> Draw:
    """The chances of the subject who has just been randomised."""
    shared = allocator.shared
    everything = range(len(allocator.definition.experiment.treatments))
    terms = item.terms if isinstance(item, EnrolWithTerms) else _NO_TERMS
    allowed = terms.allowed
    allowed = allowed if allowed and len(allowed) < len(everything) else None
    chances = allocator.chances(item.bin, allowed)
    possible = (each for each in allowed or everything if each not in shared.withdrawn)
    balance = allocator.definition.balance_groups.parts(terms.group)
    listed = tuple((each, chances.get(each, 0.0)) for each in possible)
    return Draw(shared.controls, listed, allowed, balance)
