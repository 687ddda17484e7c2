"""What a sender is told of an event that gets no other answer."""

from typing import Literal, NotRequired, cast

from typing_extensions import TypedDict

from stream_alloc.events import Rejection, WarningEvent
from stream_alloc.log.effects import Effect

ReceiptState = Literal["done", "repeat", "waiting", "dropped", "sent"]


class Receipt(TypedDict):
    """The event is durable.

    `done`: it took effect. `repeat`: it was sent before, and the first answer stands. `waiting`:
    its subject has not been enrolled. `dropped`: its subject is outside the traffic, so it was not
    kept. `sent`: Kafka has it, and a worker may yet reject it. With `late`, its value counts in the
    results, but came after the subject's deadline.
    """

    type: Literal["receipt"]
    state: ReceiptState
    batch: NotRequired[int]
    warnings: NotRequired[list[WarningEvent]]
    late: NotRequired[bool]


def receipt(state: ReceiptState, batch: int | None = None) -> Receipt:
    found: Receipt = {"type": "receipt", "state": state}
    if batch is not None:
        found["batch"] = batch
    return found


def answer_to(effect: Effect, topic: str) -> Receipt | Rejection:
    """Say what became of a control event or an outcome that a state folder has recorded.

    The eliminations and statuses that a control event caused are results, and are left out.
    """
    if effect.rejection:
        return cast(Rejection, effect.rejection)
    if topic == "control":
        return receipt(effect.state, effect.batch)
    found = receipt(effect.state)
    if effect.is_late:
        found["late"] = True
    if warnings := [each for each in effect.outputs if each["type"] == "warning"]:
        found["warnings"] = cast(list[WarningEvent], warnings)
    return found
