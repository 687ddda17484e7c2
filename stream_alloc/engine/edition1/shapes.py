"""The inputs as edition 1 reads them. It ignores the fields that `events` has gained since."""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from stream_alloc import events
from stream_alloc.events import Identifier, Value


class Arrival(TypedDict):
    type: NotRequired[Literal["arrival"]]
    subject: Identifier
    covariates: NotRequired[dict[str, Any] | None]


class Outcome(TypedDict):
    type: NotRequired[Literal["outcome"]]
    subject: Identifier
    value: Value


Control = events.BoundaryEvent | events.WithdrawEvent | events.ReinstateEvent | events.RestartEvent
Input = Arrival | Outcome | Control
