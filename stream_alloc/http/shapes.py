"""What the routes take and give, besides the events themselves."""

from typing import Annotated, Any, Literal, NotRequired

from pydantic import ConfigDict, with_config
from pydantic import Field as Constraint
from typing_extensions import TypedDict

from stream_alloc.events import MAX_ID_LENGTH, GiveReason, Rejection, WarningEvent
from stream_alloc.record.receipts import Receipt

Role = Literal["enrolment", "outcomes", "operator", "monitor"]
ROLE_OF_TOPIC: dict[str, Role] = {
    "arrivals": "enrolment",
    "outcomes": "outcomes",
    "control": "operator",
}
# The fallback is `STATIC`. At `DISABLED`, Go's provider would return its caller's default instead.
EvaluationReason = Literal["SPLIT", "TARGETING_MATCH", "STATIC"]
ErrorCode = Literal[
    "PARSE_ERROR", "TARGETING_KEY_MISSING", "INVALID_CONTEXT", "FLAG_NOT_FOUND", "GENERAL"
]


class ServedEnrolment(TypedDict):
    """A subject's assignment, and the treatment to `give` it now, if any.

    `value` is what the file's [values] have for `give`.
    It has `warnings` only if the assignment's own treatment should not be given.
    A `probability` shows what has been learnt, so it is left out once tokens are set, or if blind.
    """

    type: Literal["assignment"]
    id: str
    subject: str
    treatment: str
    bin: str
    batch: int
    probability: NotRequired[float]
    outside: NotRequired[Literal["forced", "roll_out"]]
    give: str | None
    give_reason: NotRequired[GiveReason]
    value: NotRequired[Any]
    ticket: NotRequired[str]
    warnings: NotRequired[list[WarningEvent]]


class Receipts(TypedDict):
    """What became of an outcome in each experiment that it was for. It may have been for none."""

    type: Literal["receipts"]
    experiments: dict[str, Receipt | Rejection]


class Error(TypedDict):
    """Why a request was not answered."""

    type: Literal["error"]
    message: str


class Field(TypedDict):
    """A covariate as an arrival carries it. It is a number if it has no `levels`."""

    name: str
    levels: list[str] | None
    range: list[float] | None
    allow_missing: bool
    allow_other: bool


class Form(TypedDict):
    """What it takes to enrol a subject and to report on it. It holds no result."""

    name: str
    edition: int
    treatments: list[str]
    fields: list[Field]
    label: str | None
    unit: str | None
    range: list[float] | None
    needs_outcome_id: bool


class Catalogue(TypedDict):
    """The experiments, and the roles that the caller has."""

    roles: list[Role]
    experiments: list[Form]


@with_config(ConfigDict(extra="allow"))
class Context(TypedDict):
    """OpenFeature's subject: `targetingKey` is its id.

    Of the other fields, only the experiment's covariates, `allowed` and `forced` are read.
    """

    targetingKey: Annotated[str, Constraint(min_length=1, max_length=MAX_ID_LENGTH)]


class EvaluationRequest(TypedDict):
    """What an OpenFeature provider sends to have a flag evaluated."""

    context: Context


class Evaluation(TypedDict):
    """A flag's value. Its `variant` is the treatment to give now. `STATIC` marks the fallback."""

    key: str
    value: Any
    variant: str
    reason: EvaluationReason
    metadata: dict[str, str | int]


class EvaluationFailure(TypedDict):
    """Why a flag has no value for this subject."""

    key: NotRequired[str]
    errorCode: ErrorCode
    errorDetails: str


class Evaluations(TypedDict):
    """Every flag for one subject."""

    flags: list[Evaluation | EvaluationFailure]


Event = dict[str, Any]  # an output of any type, or a receipt
