"""Makes rejections. An audit compares all but their `message`, which may be reworded."""

from typing import Any, NamedTuple

import msgspec

from stream_alloc.engine.items import ArrivalItem, ControlItem, OutcomeItem, ReportItem
from stream_alloc.events import Rejection, RejectionReason
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.names import full_name

_QUOTED_LENGTH = 500


class Origin(NamedTuple):
    """Where an event was read. Without a broker there is no partition."""

    topic: str
    partition: int | None
    offset: int


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def rejection(
    name: str,
    origin: Origin,
    reason: RejectionReason,
    message: str,
    event: bytes,
    subject: str | None = None,
) -> Rejection:
    """Make a rejection. `name` is the experiment's `full_name`, with which its topics begin."""
    topic, partition, offset = origin
    where = offset if partition is None else f"{topic}:{partition}:{offset}"
    return {
        "type": "rejection",
        "id": f"{name}:rejection:{where}",
        "reason": reason,
        "message": message,
        "subject": subject,
        "source": {
            "topic": None if partition is None else f"{name}.{topic}",
            "partition": partition,
            "offset": offset,
        },
        "event": shorten(event[: 5 * _QUOTED_LENGTH].decode(errors="replace"), _QUOTED_LENGTH),
    }


def reject(
    experiment: Experiment,
    item: ArrivalItem | OutcomeItem | ControlItem,
    reason: RejectionReason,
    message: str,
) -> Rejection:
    """Reject a valid event, quoting what the log keeps of it."""
    event: dict[str, Any]
    if isinstance(item, ArrivalItem):
        topic, event = "arrivals", {"type": "arrival", "subject": item.subject}
    elif isinstance(item, OutcomeItem):
        topic, event = "outcomes", {"type": "outcome", "value": item.value, "subject": item.subject}
        if isinstance(item, ReportItem):
            given = {"type": item.type, "id": item.id, "reason": item.reason, "name": item.name}
            event |= {field: value for field, value in given.items() if value is not None}
    else:
        topic, event = "control", {"type": item.action, "id": item.id}
        if item.treatment is not None:
            event["treatment"] = experiment.treatments[item.treatment]
    origin = Origin(topic, item.partition, item.position)
    text = msgspec.json.encode(event)
    return rejection(full_name(experiment), origin, reason, message, text, event.get("subject"))
