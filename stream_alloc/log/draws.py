"""What a replay reads from inside the allocator, since no event says it."""

from typing import Any

from msgspec import Struct

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.items import Enrol, EnrolWithTerms


class Draw(Struct, array_like=True, frozen=True, gc=False):
    """Subjects of a bin with equal draws were randomised together."""

    period: int  # the control events so far
    # Each treatment that the subject could have had, and its long-run chance: 0 once eliminated.
    chances: tuple[tuple[int, float], ...]
    allowed: tuple[int, ...] | None


def draw_of(allocator: Allocator[Any, Any], item: Enrol) -> Draw:
    """The chances of the subject who has just been randomised."""
    policy: Any = allocator._policy
    state, shared = allocator._bins[item.bin], allocator.shared
    everything = range(len(allocator.definition.experiment.treatments))
    allowed = item.terms.allowed if isinstance(item, EnrolWithTerms) else None
    if allowed and len(allowed) < len(everything):
        chances = policy.offer(state, shared.withdrawn, allowed).probabilities
    else:
        allowed, chances = None, policy.probabilities(state, shared.withdrawn)
    possible = (each for each in allowed or everything if each not in shared.withdrawn)
    return Draw(shared.controls, tuple((t, chances.get(t, 0.0)) for t in possible), allowed)


def first_pending_batch(allocator: Allocator[Any, Any]) -> int:
    """The oldest batch that some bin has yet to count."""
    states = (state for _, state in allocator._read(allocator._bin_list()))
    waiting = (state.open_batches[0] for state in states if state.open_batches)
    return int(min(waiting, default=allocator.shared.batch))
