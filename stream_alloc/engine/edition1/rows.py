"""Edition 1's rows. The order of each one's fields is a stored format."""

from msgspec import field

from stream_alloc.engine.rows import AllocatorState, AssignmentRow, SubjectRow


class Edition1AllocatorState(AllocatorState):
    """What all bins share."""

    batch: int = 1
    season: int = 1
    controls: int = 0
    withdrawn: list[int] = field(default_factory=list)
    last_boundary: int | None = None
    to_review: dict[int, None] = field(default_factory=dict)


class Edition1Assignment(AssignmentRow):
    """What a subject was given."""

    treatment: int
    batch: int
    probability: float
    season: int


class Edition1Subject(SubjectRow):
    """A subject's bin and first outcome."""

    bin: int | None
    has_outcome: bool = False
    value: float | None = None
    slot: tuple[int, int] | None = None
