"""Turns logged items back into the events that they were read from."""

from collections.abc import Sequence
from typing import Any

import msgspec

from stream_alloc.engine.items import (
    AmendItem,
    ControlItem,
    FinishItem,
    OutcomeItem,
    ReportItem,
    ShipItem,
)
from stream_alloc.inputs.times import time_text


def report_event(item: OutcomeItem) -> bytes | None:
    """Make the event about an outcome. It is None for an invalid one, or for only covariates."""
    event: dict[str, Any] = {"type": "outcome", "subject": item.subject, "value": item.value}
    if isinstance(item, ReportItem):
        if item.kind in ("rejected", "covariates"):
            return None
        event |= _stated(type=item.kind, id=item.id, reason=item.reason, name=item.name)
        if item.details and item.details.moment is not None:
            event["time"] = time_text(item.details.moment)
    return msgspec.json.encode(event)


def control_event(item: ControlItem, treatments: Sequence[str]) -> bytes:
    """Make a control event that a user sent. An amendment must be one that was accepted."""
    event = _stated(type=item.action, id=item.id, reason=item.reason)
    if item.treatment is not None:
        event["treatment"] = treatments[item.treatment]
    if isinstance(item, FinishItem):
        event |= _stated(roll_out=item.roll_out, keep_batch_open=item.keeps_batch_open or None)
    elif isinstance(item, ShipItem):
        event |= _stated(rules=item.rules, everyone=item.everyone)
    elif isinstance(item, AmendItem):
        event |= {"restart": item.restart, "experiment": msgspec.Raw(item.definition or b"")}
    return msgspec.json.encode(event)


def _stated(**fields: object) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}
