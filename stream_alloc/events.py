"""What comes in and what goes out. These shapes are the public contract.

Each is a `TypedDict`, so an event is a plain dictionary. docs/events.md describes them, and
`stream-alloc schema` prints every field.

>>> OutcomeEvent(type="outcome", subject="s-17", value=131)
{'type': 'outcome', 'subject': 's-17', 'value': 131}
"""

from typing import Annotated, Any, Literal, NotRequired

from pydantic import Field, SkipValidation, StrictBool, StrictInt, WithJsonSchema
from typing_extensions import TypedDict

MAX_EVENT_BYTES = 64 * 1024
MAX_AMENDMENT_BYTES = 960 * 1024  # holds any experiment file, and fits a default Kafka record
MAX_DEPTH = 32
MAX_ID_LENGTH = 256
MAX_REASON_LENGTH = 2000

Identifier = Annotated[
    Annotated[str, Field(strict=True, min_length=1, max_length=MAX_ID_LENGTH)]
    | StrictInt
    | Annotated[float, Field(strict=True, allow_inf_nan=False)],
    Field(union_mode="left_to_right", description="Text or a whole number: 42 is the same as '42'"),
    WithJsonSchema(
        {"type": ["string", "integer"], "minLength": 1, "maxLength": MAX_ID_LENGTH},
    ),
]
_NUMBER_OR_BOOLEAN = WithJsonSchema({"type": ["number", "boolean"]})
Reason = Annotated[str, Field(max_length=MAX_REASON_LENGTH)] | None
Value = Annotated[float, Field(allow_inf_nan=False), _NUMBER_OR_BOOLEAN] | None
Time = Annotated[
    str | float,
    Field(description="ISO 8601, or seconds, milliseconds or microseconds since 1970"),
]


# A release passed over the fields with `SkipValidation`, so by themselves they fail no event.
class _Sent(TypedDict):
    """When an event happened, and who sent it."""

    time: NotRequired[SkipValidation[Time | None]]
    by: NotRequired[SkipValidation[Identifier | None]]


class ArrivalEvent(_Sent):
    """A subject who needs a treatment."""

    type: NotRequired[Literal["arrival"]]
    subject: Identifier
    covariates: NotRequired[dict[str, Any] | None]
    allowed: NotRequired[Annotated[list[Identifier], Field(min_length=1)] | None]
    forced: NotRequired[Identifier | None]
    ticket: NotRequired[SkipValidation[Identifier | None]]


class OutcomeEvent(_Sent):
    """A subject's outcome in its own units, or null if it will never be known."""

    type: NotRequired[Literal["outcome"]]
    subject: Identifier
    value: Value
    id: NotRequired[Identifier | None]
    name: NotRequired[SkipValidation[str | None]]  # of the outcome, unless it is the primary one


class CorrectionEvent(_Sent):
    """Replaces a subject's outcome. It may also record the subject's right `covariates`."""

    type: Literal["correction"]
    subject: Identifier
    id: Identifier
    value: Value
    reason: NotRequired[Reason]
    name: NotRequired[SkipValidation[str | None]]
    covariates: NotRequired[SkipValidation[dict[str, Any] | None]]


class CovariateCorrectionEvent(_Sent):
    """Records a subject's right covariates, and leaves its outcomes as they are."""

    type: Literal["correction"]
    subject: Identifier
    id: Identifier
    covariates: dict[str, Any]
    reason: NotRequired[Reason]


class ExcludeEvent(_Sent):
    """Takes a subject out of the statistics. With an `id`, a repeat cannot undo an `include`."""

    type: Literal["exclude"]
    subject: Identifier
    id: NotRequired[Identifier | None]
    reason: NotRequired[Reason]


class IncludeEvent(_Sent):
    """Undoes a subject's exclusion."""

    type: Literal["include"]
    subject: Identifier
    id: Identifier
    reason: NotRequired[Reason]


class BoundaryEvent(_Sent):
    """Closes the open batch."""

    type: Literal["boundary"]
    id: Identifier


class WithdrawEvent(_Sent):
    """Stops a treatment at once, in every bin."""

    type: Literal["withdraw"]
    id: Identifier
    treatment: Identifier
    reason: NotRequired[Reason]


class ReinstateEvent(_Sent):
    """Brings back a withdrawn treatment."""

    type: Literal["reinstate"]
    id: Identifier
    treatment: Identifier
    reason: NotRequired[Reason]


class RestartEvent(_Sent):
    """Begins learning afresh with every treatment that is not withdrawn."""

    type: Literal["restart"]
    id: Identifier
    reason: NotRequired[Reason]


class AmendEvent(_Sent):
    """A new definition, with the keys of the experiment file. `restart` also begins a season."""

    type: Literal["amend"]
    id: Identifier
    experiment: dict[str, Any]
    restart: NotRequired[StrictBool | None]
    reason: NotRequired[Reason]


class FinishEvent(_Sent):
    """Ends enrolment. With `roll_out`, new subjects get their bin's recommended treatment."""

    type: Literal["finish"]
    id: Identifier
    roll_out: NotRequired[StrictBool | None]
    keep_batch_open: NotRequired[SkipValidation[bool | None]]  # until the next boundary
    reason: NotRequired[Reason]


class ShipCondition(TypedDict):
    """One test of a rule: the subject's bin must have one of these parts, such as "sex=male"."""

    covariate: str
    parts: Annotated[list[str], Field(min_length=1)]


class ShipRule(TypedDict):
    """A treatment for the subjects who meet every condition."""

    conditions: list[ShipCondition]
    treatment: Identifier


class ShipEvent(_Sent):
    """Ends enrolment, and gives new subjects `treatment`, or that of the first rule that fits.

    With `everyone`, returning subjects are told to switch too.
    """

    type: Literal["ship"]
    id: Identifier
    treatment: NotRequired[Identifier | None]
    rules: NotRequired[Annotated[list[ShipRule], Field(min_length=1)] | None]
    everyone: NotRequired[StrictBool | None]
    reason: NotRequired[Reason]


class PauseEvent(_Sent):
    """Turns new subjects away until a `resume`. Returning subjects and outcomes go on."""

    type: Literal["pause"]
    id: Identifier
    reason: NotRequired[Reason]


class ResumeEvent(_Sent):
    """Ends a pause."""

    type: Literal["resume"]
    id: Identifier
    reason: NotRequired[Reason]


class UpgradeEvent(TypedDict):
    """What `stream-alloc upgrade` sends once no older worker can run. Any other is rejected."""

    type: Literal["upgrade"]
    id: Identifier
    format: StrictInt


_Whole = Annotated[StrictInt, Field(ge=-(10**12), le=10**12)]
_Count = Annotated[StrictInt, Field(ge=0, le=2**53)]


class ModelTerm(TypedDict):
    """What some factors add: a row for each combination of parts, a column for each treatment."""

    factors: list[_Count]
    effects: list[list[_Whole]]
    errors: list[list[_Whole]]
    odds: NotRequired[list[list[Annotated[StrictInt, Field(ge=0, le=10**6)]]]]


class ModelChange(TypedDict):
    """Under `forget`: a change for which the learner forgot a group's outcomes before `batch`."""

    batch: _Count
    treatment: str  # the one that changed
    group: str | None  # a part of a covariate, such as "sex=male", or null for every subject


class ModelEvent(TypedDict):
    """What the learner sends under `pooled`. It holds interim results."""

    type: Literal["model"]
    season: _Count
    batch: _Count
    outcomes: _Count
    unit: Annotated[float, Field(ge=0, allow_inf_nan=False)]
    treatments: Annotated[list[str], Field(min_length=1)]
    factors: list[list[str]]
    terms: Annotated[list[ModelTerm], Field(min_length=1)]
    changes: NotRequired[list[ModelChange]]


ControlEvent = (
    BoundaryEvent
    | WithdrawEvent
    | ReinstateEvent
    | RestartEvent
    | AmendEvent
    | FinishEvent
    | ShipEvent
    | PauseEvent
    | ResumeEvent
)
Input = (
    ArrivalEvent
    | OutcomeEvent
    | CorrectionEvent
    | CovariateCorrectionEvent
    | ExcludeEvent
    | IncludeEvent
    | ControlEvent
)


class Assignment(TypedDict):
    """A subject's one treatment."""

    type: Literal["assignment"]
    id: str
    subject: str
    treatment: str
    bin: str
    batch: int
    probability: float
    outside: NotRequired[Literal["forced", "roll_out"]]  # why it is in no statistic
    model: NotRequired[str]  # under `pooled`, the one that it came from


class Elimination(TypedDict):
    """A treatment leaves a bin. The rule adds the figures behind its decision as further fields."""

    type: Literal["elimination"]
    id: str
    bin: str
    treatment: str
    beaten_by: str
    batch: int


class ControlAction(TypedDict):
    """A control event other than a boundary took effect during `batch`."""

    type: Literal["control"]
    id: str
    action: str
    control_id: str
    treatment: str | None
    reason: str | None
    batch: int
    roll_out: NotRequired[bool]
    keep_batch_open: NotRequired[bool]
    restart: NotRequired[bool]
    experiment: NotRequired[dict[str, Any]]
    rules: NotRequired[list[ShipRule]]
    everyone: NotRequired[bool]
    changes: NotRequired[list[ModelChange]]
    # If the event had `time` or `by`. The times are ISO 8601.
    time: NotRequired[str]
    by: NotRequired[str]
    received: NotRequired[str]
    role: NotRequired[str]


class RestrictedCounts(TypedDict):
    """The part of a treatment's counts that is of subjects with an `allowed` list."""

    assigned: int
    counted: int
    missing: int


class TreatmentStatus(TypedDict):
    """One treatment in one bin, in the outcome's own units."""

    active: bool
    withdrawn: bool
    probability: float
    assigned: int
    counted: int
    pending: int
    missing: int
    mean: float | None
    variance: float | None
    welfare: float | None
    interval: list[float | None] | None
    # From edition 2 on.
    clipped: NotRequired[int]
    rejected: NotRequired[int]
    excluded: NotRequired[int]
    cut_short: NotRequired[int]
    difference: NotRequired[float | None]
    difference_interval: NotRequired[list[float] | None]
    compared: NotRequired[float]
    third_moment: NotRequired[float | None]
    fourth_moment: NotRequired[float | None]
    beaten_by: NotRequired[str | None]
    returned: NotRequired[bool]
    restricted: NotRequired[RestrictedCounts]


class StatusSums(TypedDict):
    """What the learner reads: one treatment's counted outcomes, for one `allowed` list."""

    treatment: str
    allowed: list[str] | None
    moments: list[float]  # the count, an origin, and the sums of four powers of distances from it
    batches: int
    last_batch: int


class StatusCohort(StatusSums):
    """What the learner reads under `early` and `forget`: such sums for one period of enrolment."""

    first_batch: int
    gains: list[list[float]] | None  # by age: the sum of the outcomes' changes, and of the squares


class Status(TypedDict):
    """A bin after `batch` closed. Each restart begins a new `season`, with counts from zero."""

    type: Literal["status"]
    id: str
    bin: str
    batch: int
    season: int
    recommended: str
    treatments: dict[str, TreatmentStatus]
    control: NotRequired[str]
    finished: NotRequired[bool]
    # Under `pooled`.
    model: NotRequired[str | None]
    first_pending_batch: NotRequired[int | None]
    sums: NotRequired[list[StatusSums]]
    cohorts: NotRequired[list[StatusCohort]]


RejectionReason = Literal[
    "invalid_event",
    "conflicting_arrival",
    "conflicting_outcome",
    "conflicting_control",
    "unknown_subject",
    "late_outcome",
    "last_treatment",
    "too_many_waiting",
    "too_many_outcomes",
    "outcome_before_arrival",
    "no_treatment_allowed",
    "not_withdrawn",
    "invalid_amendment",
    "finished",
    "paused",
    "not_in_traffic",
    "outside_window",
]
WarningKind = Literal[
    "unknown_subjects",
    "value_clipped",
    "treatment_withdrawn",
    "treatment_not_allowed",
    "model_stale",
    "counted_late",
]


class Source(TypedDict):
    """Where an event came from. Without a broker, `offset` counts events from 1."""

    topic: str | None
    partition: int | None
    offset: int


class Rejection(TypedDict):
    """An event that was not used, and why. `event` is its text, shortened."""

    type: Literal["rejection"]
    id: str
    reason: RejectionReason
    message: str
    subject: str | None
    source: Source
    event: str


class WarningEvent(TypedDict):
    """Something that was accepted, and needs a look."""

    type: Literal["warning"]
    id: str
    kind: WarningKind
    message: str
    subject: NotRequired[str]
    bin: NotRequired[str]
    # For `unknown_subjects`: the outcome, unless it is the primary, and the strangers' records.
    name: NotRequired[str]
    dropped: NotRequired[int]


GiveReason = Literal["shipped", "withdrawn", "excluded", "not_allowed"]


class Enrolment(Assignment):
    """What `Client.enrol` returns: the assignment, and the treatment to `give` now, if any.

    It has `warnings` only if the assignment's own treatment should not be given.
    """

    give: str | None
    give_reason: NotRequired[GiveReason]  # unless the assignment simply stands
    warnings: NotRequired[list[WarningEvent]]
    ticket: NotRequired[str]  # of the arrival that enrolled the subject


class StageHealth(TypedDict):
    """One stage of one worker. `lag` is in records, and `rate` in events a second."""

    ready: bool
    partitions: int
    lag: int | None
    events: int
    rate: float


class Heartbeat(TypedDict):
    """A worker's report on itself. Times are Unix seconds, and counts run from its start."""

    type: Literal["heartbeat"]
    id: str
    worker: str
    time: float
    interval: float
    stages: dict[str, StageHealth]
    arrivals: int
    outcomes: int
    rejections: dict[str, int]
    batch: int | None
    last_boundary: float | None
    last_outcome: float | None
    matched_outcomes: NotRequired[int]
    unmatched_outcomes: NotRequired[int]  # those whose subject has not come
    results_age: NotRequired[float | None]  # for how long the reporter has been overdue, if here


Output = Assignment | Elimination | ControlAction | Status | Rejection | WarningEvent
