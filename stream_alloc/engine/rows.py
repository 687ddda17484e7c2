"""The allocator's rows. The order of each one's fields is a stored format."""

from typing import NamedTuple

from msgspec import Struct


class BatchKey(NamedTuple):
    bin: int
    batch: int


class AllocatorState(Struct, array_like=True):
    """What all bins share."""

    batch: int = 1
    season: int = 1
    controls: int = 0
    withdrawn: list[int] = []
    last_boundary: int | None = None
    to_review: dict[int, None] = {}  # the bins that the next boundary must look at


class AssignmentRow(Struct, array_like=True, gc=False):
    """What a subject was given, kept for ever."""

    treatment: int
    batch: int
    probability: float
    season: int
