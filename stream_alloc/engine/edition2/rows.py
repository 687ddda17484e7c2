"""What edition 2 adds to the allocator's rows. The order of the fields is a stored format."""

from typing import Literal

from stream_alloc.engine.rows import AllocatorState, AssignmentRow


class Edition2AllocatorState(AllocatorState, array_like=True):
    counted_to: int = 0  # every batch up to this one is past its deadline
    together: int = 0  # so many treatments began this season together, if it is not the first
    is_finished: bool = False


class SubjectAssignment(AssignmentRow, array_like=True, gc=False):
    slot: int | None = None  # its place in its bin's batch, unless it is `outside`
    outside: Literal["forced", "roll_out"] | None = None
    model: str | None = None
