"""Decodes the commonest arrivals and outcomes, several times as fast as the grammar does.

It must take only events that the grammar takes, and read them alike. All others are left to that.
"""

from collections.abc import Callable
from typing import Annotated

import msgspec

from stream_alloc.events import MAX_ID_LENGTH
from stream_alloc.inputs.kinds import ANY_TOPIC

_Id = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_LENGTH)]
# With no nesting and no huge numbers, which the grammar has limits for.
_Covariate = str | Annotated[int, msgspec.Meta(ge=-(2**53), le=2**53)] | float | bool | None


class PlainArrivalEvent(msgspec.Struct, tag="arrival", forbid_unknown_fields=True, gc=False):
    """An arrival with nothing but a subject and covariates."""

    subject: _Id
    covariates: dict[str, _Covariate] = {}


class PlainOutcomeEvent(msgspec.Struct, tag="outcome", forbid_unknown_fields=True, gc=False):
    """An outcome with nothing but a subject, a number and perhaps an id."""

    subject: _Id
    value: float
    id: _Id | None = None


# By topic. Each raises ValueError for an event that is not plain.
DECODERS: dict[str, Callable[[bytes], PlainArrivalEvent | PlainOutcomeEvent]] = {
    "arrivals": msgspec.json.Decoder(PlainArrivalEvent).decode,
    "outcomes": msgspec.json.Decoder(PlainOutcomeEvent).decode,
    ANY_TOPIC: msgspec.json.Decoder(PlainArrivalEvent | PlainOutcomeEvent).decode,
}
