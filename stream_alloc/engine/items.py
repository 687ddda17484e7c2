"""The entries of the internal logs. They hold no covariates.

Tags and field order are the stored format: add fields at the end, with defaults.
"""

from msgspec import Struct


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
        if self.treatment is None:
            return withdrawn
        others = [treatment for treatment in withdrawn if treatment != self.treatment]
        return [*others, self.treatment] if self.action == "withdraw" else others


class Enrol(Item, tag=3):
    """The registry asks for a subject's treatment: a new one, or the one given before."""

    subject: str
    bin: int
    is_repeat: bool


class Observe(Item, tag=4):
    """The registry passes a subject's first outcome to the subject's bin."""

    bin: int
    outcome: OutcomeItem


RegistryItem = ArrivalItem | OutcomeItem | ControlItem
AllocatorItem = Enrol | Observe | ControlItem
AnyItem = ArrivalItem | OutcomeItem | ControlItem | Enrol | Observe


class Envelope(Struct, array_like=True, gc=False):
    """One record of an internal log: many items from one sender.

    `since` is the broker time of the oldest input behind it. Only latency metrics read it.
    """

    sender: int
    since: int
    items: list[AnyItem]
