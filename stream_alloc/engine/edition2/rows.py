"""Edition 2's rows. The order of each one's fields is a stored format."""

from typing import Literal

from msgspec import field

from stream_alloc.engine.items import ShipItem
from stream_alloc.engine.outcomes import OutcomeRecord
from stream_alloc.engine.rows import AllocatorState, AssignmentRow, SubjectRow


class Edition2AllocatorState(AllocatorState):
    """What all bins share."""

    batch: int = 1
    season: int = 1
    controls: int = 0
    withdrawn: list[int] = field(default_factory=list)
    last_boundary: int | None = None
    to_review: dict[int, None] = field(default_factory=dict)
    counted_to: int = 0  # every batch up to this one is past its deadline
    together: int = 0  # so many treatments began this season together, if it is not the first
    is_finished: bool = False
    shipment: ShipItem | None = None  # until a later `ship` or `finish` replaces it


class Edition2Assignment(AssignmentRow):
    """What a subject was given, and where its outcome is kept."""

    treatment: int
    batch: int
    probability: float
    season: int
    slot: int | None = None  # its place in its bin's batch, unless it is `outside`
    outside: Literal["forced", "roll_out"] | None = None
    model: str | None = None
    # The rest decides only `give`. A release of format 2 drops it, and `allowed` is then None.
    allowed: tuple[int, ...] | None = None  # empty for a subject who may have any treatment
    is_excluded: bool = False
    ticket: str | None = None


class Edition2Subject(SubjectRow, omit_defaults=True):
    """A subject's bin, and all that has been reported about it."""

    bin: int | None
    has_outcome: bool = False
    value: float | None = None
    slot: tuple[int, int] | None = None
    record: OutcomeRecord | None = None  # a subject with one plain outcome needs none
    earlier_slots: list[tuple[int, int]] | None = None  # of reports that wait, besides `slot`
    # From format 3 on.
    arrived: int | None = None  # the time from which its windows run
    further: dict[str, OutcomeRecord] | None = None  # by the outcome's name

    def outcome_record(self, name: str | None) -> OutcomeRecord:
        """Return its record of an outcome, or make one that is not kept until `keep`."""
        if name is not None:
            return (self.further or {}).get(name) or OutcomeRecord()
        return self.record or OutcomeRecord({"": self.value} if self.has_outcome else {})

    def keep(self, name: str | None, record: OutcomeRecord) -> None:
        if name is None:
            self.record = record
        else:
            self.further = (self.further or {}) | {name: record}
