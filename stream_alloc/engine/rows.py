"""What the registry and the allocator store in both editions.

A row is stored as its fields in order. So these bases have no fields, and each edition's rows list
all of their own. A base tells the type checker which fields the editions share.
"""

from typing import TYPE_CHECKING, NamedTuple

from msgspec import Struct


class BatchKey(NamedTuple):
    """Names one batch of one bin."""

    bin: int
    batch: int


class AllocatorState(Struct, array_like=True):
    """What all bins share."""

    if TYPE_CHECKING:
        batch: int = 1
        season: int = 1
        controls: int = 0  # so many control events have taken effect
        withdrawn: list[int] = []
        last_boundary: int | None = None
        to_review: dict[int, None] = {}  # the bins that the next boundary must look at


class AssignmentRow(Struct, array_like=True, gc=False):
    """What a subject was given, kept for ever."""

    if TYPE_CHECKING:
        treatment: int
        batch: int
        probability: float
        season: int


class SubjectRow(Struct, array_like=True, gc=False):
    """What the registry knows of a subject. `bin` is None until the subject arrives."""

    if TYPE_CHECKING:
        bin: int | None
        has_outcome: bool = False
        value: float | None = None
        slot: tuple[int, int] | None = None  # until it arrives: the key of its waiting outcome
