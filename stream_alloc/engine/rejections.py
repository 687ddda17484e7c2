"""Rejections, worded so that a replay gives the same bytes."""

from typing import Any

import msgspec

from stream_alloc.engine.items import Arrival, Control, Outcome
from stream_alloc.events import Rejection, RejectionReason
from stream_alloc.experiment import Experiment

_QUOTED_LENGTH = 500


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def rejection(
    name: str,
    place: tuple[str, int | None, int],
    reason: RejectionReason,
    message: str,
    event: bytes,
    subject: str | None = None,
) -> Rejection:
    """Reject the event at `place`: its topic, partition and offset."""
    topic, partition, offset = place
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
    experiment: Experiment, item: Arrival | Outcome | Control, reason: RejectionReason, message: str
) -> Rejection:
    """Reject a valid event, quoting what the log keeps of it."""
    event: dict[str, Any]
    if isinstance(item, Arrival):
        topic, event = "arrivals", {"type": "arrival", "subject": item.subject}
    elif isinstance(item, Outcome):
        topic, event = "outcomes", {"type": "outcome", "value": item.value, "subject": item.subject}
    else:
        topic, event = "control", {"type": item.action, "id": item.id}
        if item.treatment is not None:
            event["treatment"] = experiment.treatments[item.treatment]
    place = (topic, item.partition, item.position)
    text = msgspec.json.encode(event)
    return rejection(experiment.name, place, reason, message, text, event.get("subject"))
