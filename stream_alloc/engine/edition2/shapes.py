"""The events that edition 2 takes, with the fields that it looks for in order to refuse them."""

from typing import Annotated, Any, NotRequired

from pydantic import Discriminator, Field, Tag

from stream_alloc import events
from stream_alloc.inputs.wrappers import Unwrapped


# A sender who gives one of these fields expects it to count, so it is not ignored like others.
class Arrival(events.ArrivalEvent, Unwrapped):
    treatment: NotRequired[Any]


class _Unscoped(Unwrapped):
    subject: NotRequired[Any]
    bin: NotRequired[Any]
    covariates: NotRequired[Any]


class _Outcome(events.OutcomeEvent, Unwrapped):
    pass


class _Correction(events.CorrectionEvent, Unwrapped):
    pass


class _Exclude(events.ExcludeEvent, Unwrapped):
    pass


class _Boundary(events.BoundaryEvent, Unwrapped):
    pass


class _Restart(events.RestartEvent, _Unscoped):
    pass


class _Amend(events.AmendEvent, _Unscoped):
    pass


class _Finish(events.FinishEvent, _Unscoped):
    pass


class _Withdraw(events.WithdrawEvent, _Unscoped):
    pass


class _Reinstate(events.ReinstateEvent, _Unscoped):
    pass


class _Model(events.ModelEvent, Unwrapped):
    pass


def _type_or_outcome(event: Any) -> Any:
    return event.get("type", "outcome") if isinstance(event, dict) else "outcome"


_Control = _Boundary | _Withdraw | _Reinstate | _Restart | _Amend | _Finish | _Model
Control = Annotated[_Control, Field(discriminator="type")]
Report = Annotated[
    Annotated[_Outcome, Tag("outcome")]
    | Annotated[_Correction, Tag("correction")]
    | Annotated[_Exclude, Tag("exclude")],
    Discriminator(_type_or_outcome),
]
Input = Annotated[
    Arrival | _Outcome | _Correction | _Exclude | _Control, Field(discriminator="type")
]
