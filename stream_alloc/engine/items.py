"""The entries of the internal logs. They hold no covariates.

Tags and field order are the stored format. The first release knows no tag from 5 on.
"""

from typing import Literal

from msgspec import Struct

from stream_alloc.inputs.withdrawals import withdrawn_after
from stream_alloc.policy.edition2.pooled import Model

OutcomeState = Literal["reported", "rejected", "excluded"]


class Item(Struct, array_like=True, gc=False):
    """`position` rises along each sender's stream, so that a receiver can drop repeats."""

    position: int


class ArrivalItem(Item, tag=0):
    """A valid arrival. `position` is its offset; `partition` is None without a broker."""

    partition: int | None
    subject: str
    bin: int


class OutcomeItem(Item, tag=1):
    """A valid outcome, placed like an arrival."""

    partition: int | None
    subject: str
    value: float | None


class ControlItem(Item, tag=2):
    """A control event. `position` is its offset, and `time` the broker's, in milliseconds.

    It is also the marker that every sender puts on every path.
    """

    partition: int | None
    action: str
    id: str
    treatment: int | None = None
    reason: str | None = None
    time: int | None = None

    def withdrawn_after(self, withdrawn: list[int]) -> list[int]:
        return withdrawn_after(withdrawn, self.action, self.treatment)


class Terms(Struct, array_like=True, frozen=True, gc=False):
    """What decides a subject's treatment, besides its bin."""

    group: int = 0  # made by the covariates that only balance
    allowed: tuple[int, ...] | None = None
    forced: int | None = None


class ArrivalWithTerms(ArrivalItem, tag=5):
    terms: Terms


class ReportItem(OutcomeItem, tag=6):
    """An outcome with an id, a correction, an exclusion, or word of an outcome that was invalid."""

    kind: Literal["outcome", "correction", "exclude", "rejected"]
    id: str | None = None
    reason: str | None = None
    name: str | None = None  # of the outcome, for when an experiment has more than one


class AmendItem(ControlItem, tag=7):
    """The intake's judgement of an amendment. A repeat has no `definition` and no `refusal`."""

    restart: bool = False
    definition: bytes | None = None  # as JSON, with every value resolved
    refusal: str | None = None


class FinishItem(ControlItem, tag=8):
    roll_out: bool = False


class ModelItem(ControlItem, tag=12):
    model: Model | None = None


class Enrol(Item, tag=3):
    """The registry asks for a subject's treatment: a new one, or the one given before."""

    subject: str
    bin: int
    is_repeat: bool


class Observe(Item, tag=4):
    """The registry passes a subject's first outcome to the subject's bin."""

    bin: int
    outcome: OutcomeItem | ReportItem


class EnrolWithTerms(Enrol, tag=9):
    terms: Terms


class Revise(Observe, tag=10):
    """A report, and the subject's outcome once it is combined with the earlier ones."""

    value: float | None
    state: OutcomeState


class AdoptItem(Item, tag=11):
    """The senders that partitions added to the input topics have become. It opens an envelope."""

    senders: list[int]


# A decoder needs each subclass named.
_Control = ControlItem | AmendItem | FinishItem | ModelItem
RegistryItem = ArrivalItem | ArrivalWithTerms | OutcomeItem | ReportItem | _Control
AllocatorItem = Enrol | EnrolWithTerms | Observe | Revise | _Control
AnyItem = RegistryItem | AllocatorItem | AdoptItem


class Envelope(Struct, array_like=True, gc=False):
    """One record of an internal log: many items from one sender.

    `since` is the broker time of the oldest input behind it. Only latency metrics read it.
    """

    sender: int
    since: int
    items: list[AnyItem]
