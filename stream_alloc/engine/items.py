"""The entries of the internal logs. Their only covariates are baselines, and those that fit no bin.

An item is stored as its tag and then its fields in order. So the bases have no fields, and each
item lists all of its own: a field that is added to one cannot shift another's. A base tells the
type checker which fields its items share.

Format 1 has the tags up to 4, format 2 those up to 12, and format 3 the rest.
"""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Any, Literal

import msgspec
from msgspec import Struct

from stream_alloc.events import ShipRule
from stream_alloc.inputs.times import time_text
from stream_alloc.inputs.withdrawals import withdrawn_after
from stream_alloc.inputs.wrappers import RowChange
from stream_alloc.policy.edition2.pooled import Model

OutcomeState = Literal["reported", "rejected", "excluded", "awaited"]


class Item(Struct, array_like=True, gc=False):
    """Anything that one stage sends to the next."""

    if TYPE_CHECKING:
        position: int  # rises along each sender's stream, so that a receiver can drop repeats

    @property
    def is_copied(self) -> bool:
        """Whether it came to Kafka in a copy of a state folder, and so from no input topic."""
        return self.position < 0


def _any_of(*bases: type[Item]) -> Any:
    """Name every item of these bases in a union, which is what a decoder needs."""
    return reduce(or_, [item for base in bases for item in base.__subclasses__()])


class Terms(Struct, array_like=True, frozen=True, gc=False):
    """What decides a subject's treatment, besides its bin."""

    group: int = 0  # made by the covariates that only balance
    allowed: tuple[int, ...] | None = None
    forced: int | None = None

    @property
    def wanted(self) -> tuple[int, ...] | None:
        """The treatments that the subject may have, or None if it may have any."""
        return self.allowed if self.forced is None else (self.forced,)


class Details(Struct, array_like=True, omit_defaults=True, gc=False):
    """What an event says that decides no treatment. Format 3 is the first to keep it."""

    time: int | None = None  # like `received`, in milliseconds since 1970
    by: str | None = None
    received: int | None = None
    role: str | None = None
    baselines: dict[str, float] | None = None
    unread: dict[str, int] | None = None  # by field: a fingerprint of its value
    ticket: str | None = None

    @property
    def moment(self) -> int | None:
        """When the event happened, as far as that is known."""
        return self.received if self.time is None else self.time

    def sending(self) -> dict[str, str]:
        """Say when the event happened and was received, and who sent it, as users are shown it."""
        time, received = (
            None if at is None else time_text(at) for at in (self.time, self.received)
        )
        fields = {"time": time, "by": self.by, "received": received, "role": self.role}
        return {name: value for name, value in fields.items() if value is not None}


class ArrivalItem(Item):
    """Any valid arrival. `position` is its offset, and `partition` is None without a broker."""

    if TYPE_CHECKING:
        partition: int | None
        subject: str
        bin: int


class PlainArrival(ArrivalItem, tag=0):
    """An arrival whose bin is all that decides its treatment."""

    position: int
    partition: int | None
    subject: str
    bin: int


class ArrivalWithTerms(ArrivalItem, tag=5, omit_defaults=True):
    """An arrival that is balanced within a group, is restricted or forced, or has details."""

    position: int
    partition: int | None
    subject: str
    bin: int
    terms: Terms
    details: Details | None = None


class UnfitArrival(ArrivalItem, tag=15):
    """An arrival that lacks a bin or a time, which only a returning subject can do without.

    The registry rejects a new subject with `fault`, unless the intake's own rejection is at hand.
    """

    position: int
    partition: int | None
    subject: str
    bin: int
    terms: Terms
    fault: str | None = None


class OutcomeItem(Item):
    """Any valid event about a subject's outcome. It is placed like an arrival."""

    if TYPE_CHECKING:
        partition: int | None
        subject: str
        value: float | None


class PlainOutcome(OutcomeItem, tag=1):
    """An outcome with no id."""

    position: int
    partition: int | None
    subject: str
    value: float | None


class ReportItem(OutcomeItem, tag=6):
    """Any event about a subject's outcome but a plain one.

    The kind `rejected` stands for an invalid one, and `covariates` for a correction with no value.
    """

    position: int
    partition: int | None
    subject: str
    value: float | None
    kind: Literal["outcome", "correction", "exclude", "include", "rejected", "covariates"]
    id: str | None = None
    reason: str | None = None
    # From format 3 on.
    name: str | None = None  # of the outcome, unless it is the primary one
    received: int | None = None  # the broker's time, which orders reports from two partitions
    change: RowChange | None = None  # of an outcome that was captured from a database's row
    details: Details | None = None
    parts: dict[str, str] | None = None  # of a corrected bin, by covariate

    @property
    def type(self) -> str:
        """The `type` of the event that it was read from."""
        return "correction" if self.kind == "covariates" else self.kind

    @property
    def concerns_exclusion(self) -> bool:
        return self.kind in ("exclude", "include")


class ControlItem(Item):
    """Any control event. It is also the marker that every sender puts on every path.

    `position` is its offset, and `time` the broker's, in milliseconds.
    """

    if TYPE_CHECKING:
        partition: int | None
        action: str
        id: str
        treatment: int | None = None
        reason: str | None = None
        time: int | None = None
        details: Details | None = None

    @property
    def closes_batch(self) -> bool:
        """Whether it closes the open batch, if it is the event that ends enrolment."""
        return not (isinstance(self, FinishItem) and self.keeps_batch_open)

    def withdrawn_after(self, withdrawn: list[int]) -> list[int]:
        return withdrawn_after(withdrawn, self.action, self.treatment)


class PlainControl(ControlItem, tag=2):
    """A control event that says no more than a treatment and a reason."""

    position: int
    partition: int | None
    action: str
    id: str
    treatment: int | None = None
    reason: str | None = None
    time: int | None = None
    details: Details | None = None


class AmendItem(ControlItem, tag=7):
    """The intake's judgement of an amendment. A repeat has no `definition` and no `refusal`."""

    position: int
    partition: int | None
    action: str
    id: str
    treatment: int | None = None
    reason: str | None = None
    time: int | None = None
    restart: bool = False
    definition: bytes | None = None  # as JSON, with every value resolved
    refusal: str | None = None
    details: Details | None = None


class FinishItem(ControlItem, tag=8):
    """The end of enrolment."""

    position: int
    partition: int | None
    action: str
    id: str
    treatment: int | None = None
    reason: str | None = None
    time: int | None = None
    roll_out: bool = False
    details: Details | None = None
    keeps_batch_open: bool = False


class ModelItem(ControlItem, tag=12):
    """A model from the learner."""

    position: int
    partition: int | None
    action: str
    id: str
    treatment: int | None = None
    reason: str | None = None
    time: int | None = None
    model: Model | None = None
    details: Details | None = None


class UpgradeItem(ControlItem, tag=13):
    """The place in the log from which `format` applies. A release of format 2 cannot read it."""

    position: int
    partition: int | None
    action: str
    id: str
    treatment: int | None = None
    reason: str | None = None
    time: int | None = None
    format: int = 3
    details: Details | None = None


class ShipItem(ControlItem, tag=14):
    """The end of enrolment, and what is given from then on: `treatment`, or else `rules`."""

    position: int
    partition: int | None
    action: str
    id: str
    treatment: int | None = None
    reason: str | None = None
    time: int | None = None
    rules: list[ShipRule] | None = None  # as in the event, with each treatment's exact name
    everyone: bool = False
    details: Details | None = None


if TYPE_CHECKING:
    AnyOutcome = OutcomeItem
    AnyControl = ControlItem
else:
    AnyOutcome = _any_of(OutcomeItem)
    AnyControl = _any_of(ControlItem)


class Enrol(Item):
    """Any request from the registry for a subject's treatment: a new one, or the earlier one."""

    if TYPE_CHECKING:
        subject: str
        bin: int
        is_repeat: bool


class PlainEnrol(Enrol, tag=3):
    """The request for a `PlainArrival`."""

    position: int
    subject: str
    bin: int
    is_repeat: bool


class EnrolWithTerms(Enrol, tag=9, omit_defaults=True):
    """The request for an `ArrivalWithTerms`."""

    position: int
    subject: str
    bin: int
    is_repeat: bool
    terms: Terms
    details: Details | None = None


class Observe(Item):
    """Any news of a subject's primary outcome that the registry passes to the subject's bin."""

    if TYPE_CHECKING:
        bin: int
        outcome: OutcomeItem


class PlainObserve(Observe, tag=4):
    """A subject's first outcome, with nothing to combine it with."""

    position: int
    bin: int
    outcome: AnyOutcome


class Revise(Observe, tag=10):
    """A report, and the subject's outcome once it is combined with the earlier ones."""

    position: int
    bin: int
    outcome: AnyOutcome
    value: float | None
    state: OutcomeState

    @property
    def concerns_exclusion(self) -> bool:
        return isinstance(self.outcome, ReportItem) and self.outcome.concerns_exclusion


class FurtherValue(Struct, array_like=True, gc=False):
    """A subject's value of a further outcome, once a report is combined with the earlier ones."""

    value: float | None
    state: OutcomeState
    is_first: bool  # the subject had reported none before


class ReviseFurther(Item, tag=16):
    """A report that changes further outcomes. It is for the results, and steers nothing."""

    position: int
    bin: int
    outcome: AnyOutcome
    values: dict[str, FurtherValue]


class AdoptItem(Item, tag=11):
    """The senders that partitions added to the input topics have become. It opens an envelope."""

    position: int
    senders: list[int]


if TYPE_CHECKING:
    RegistryItem = ArrivalItem | OutcomeItem | ControlItem
    AllocatorItem = Enrol | Observe | ReviseFurther | ControlItem
else:
    RegistryItem = _any_of(ArrivalItem, OutcomeItem, ControlItem)
    AllocatorItem = _any_of(Enrol, Observe, ControlItem) | ReviseFurther
AnyItem = RegistryItem | AllocatorItem | AdoptItem


class Envelope(Struct, array_like=True, gc=False):
    """One record of an internal log: many items from one sender.

    `since` is the broker time of the oldest input behind it. Only latency metrics read it.
    """

    sender: int
    since: int
    items: list[AnyItem]


def mean_the_same(first: object, second: object) -> bool:
    """Compare two items, apart from what two releases may word or lay out differently."""
    if isinstance(first, AmendItem) and isinstance(second, AmendItem):
        return _judgement(first) == _judgement(second)
    if isinstance(first, ArrivalItem) and isinstance(second, ArrivalItem):
        return _request(first) == _request(second)
    return first == second


def _request(arrival: ArrivalItem) -> object:
    terms = getattr(arrival, "terms", Terms())
    return arrival.position, arrival.partition, arrival.subject, arrival.bin, terms


def _judgement(amendment: AmendItem) -> object:
    definition = msgspec.json.decode(amendment.definition) if amendment.definition else None
    rest = msgspec.structs.replace(amendment, definition=None, refusal=None)
    return rest, definition, bool(amendment.refusal)
