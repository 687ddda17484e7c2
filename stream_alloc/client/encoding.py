"""An event as the client sends it."""

import json
from typing import Any

from pydantic import TypeAdapter, ValidationError

from stream_alloc import events
from stream_alloc.engine.chain import to_body
from stream_alloc.errors import UserError
from stream_alloc.inputs.times import EXPECTED_TIME, read_time

# No worker answers these, so their shape is checked before they are sent.
_SHAPES: dict[str, TypeAdapter[Any]] = {
    "outcome": TypeAdapter(events.OutcomeEvent),
    "correction": TypeAdapter(events.CorrectionEvent),
    "covariates": TypeAdapter(events.CovariateCorrectionEvent),
    "exclude": TypeAdapter(events.ExcludeEvent),
    "include": TypeAdapter(events.IncludeEvent),
    "boundary": TypeAdapter(events.BoundaryEvent),
}


def encode(event: dict[str, Any]) -> bytes:
    try:
        body = to_body(event)
    except ValueError:
        raise UserError("the event cannot be written as JSON") from None
    limit = events.MAX_AMENDMENT_BYTES if event["type"] == "amend" else events.MAX_EVENT_BYTES
    if len(body) > limit:
        raise UserError(f"the event is over the limit of {limit:,} bytes")
    if "time" in event and read_time(json.loads(body)["time"]) is None:
        raise UserError(f"time must be a datetime, {EXPECTED_TIME}")
    is_of_covariates = event["type"] == "correction" and "covariates" in event
    kind = "covariates" if is_of_covariates and "value" not in event else event["type"]
    try:
        if shape := _SHAPES.get(kind):
            shape.validate_json(body)
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(f"{first['loc'][0]}: {first['msg']}") from None
    return body


def spelling(identifier: object) -> str:
    """Spell an id as workers will: 42, 42.0 and "42" are one subject."""
    plain = identifier if type(identifier) is str else json.loads(to_body({"": identifier}))[""]
    return str(int(plain) if isinstance(plain, float) and plain.is_integer() else plain)
