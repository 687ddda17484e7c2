"""The wrappers that Kafka pipelines put round JSON."""

import base64
import binascii
from typing import Any, Literal, NotRequired

from pydantic_core import from_json, to_json
from typing_extensions import TypedDict

from stream_alloc.engine.intake import InvalidEvent

_FRAME = 5  # Schema Registry's zero byte and schema id
_DEBEZIUM_OPERATIONS = ("c", "r", "u", "d", "t", "m")
_DELETED = (
    "the event is a change-data-capture delete or notice, which enrols nobody and reports nothing; "
    "to take a subject out, send `exclude`"
)

# A wrapper can have an event's own fields. These make it fail as one, so that it is unwrapped.
Unwrapped = TypedDict(
    "Unwrapped",
    {
        "specversion": NotRequired[None],
        "__deleted": NotRequired[Literal[False, "false"] | None],
        "__op": NotRequired[Literal["c", "r", "u"] | None],
    },
)


def parse_object(body: bytes) -> dict[str, Any] | None:
    try:
        found = from_json(body.removeprefix(b"\xef\xbb\xbf"))
    except ValueError:
        return None
    return found if isinstance(found, dict) else None


def unwrap(body: bytes) -> bytes | None:
    """What the outermost wrapper holds, or None if there is no wrapper."""
    if body[:1] == b"\0" and len(body) > _FRAME and body[1:2] != b"{":  # that would be UTF-16
        if body[_FRAME:].lstrip()[:1] == b"{" and parse_object(body[_FRAME:]) is not None:
            return body[_FRAME:]
        raise InvalidEvent(
            "the event has Schema Registry's framing round Avro or Protobuf: send it as JSON"
        )
    outer = parse_object(body)
    if outer is None:
        return None
    # Debezium's flattened rows mark a delete like this.
    if outer.get("__deleted") in (True, "true") or outer.get("__op") == "d":
        raise InvalidEvent(_DELETED)
    if "specversion" in outer:
        return _cloud_event(outer)
    if "payload" in outer and outer.keys() <= {"schema", "payload"}:
        return _inner(outer["payload"], "Kafka Connect's `payload`")
    if outer.get("op") in _DEBEZIUM_OPERATIONS and ("after" in outer or "source" in outer):
        if outer["op"] not in ("c", "r", "u"):
            raise InvalidEvent(_DELETED)
        return _inner(outer.get("after"), "Debezium's `after`")
    return None


def _cloud_event(outer: dict[str, Any]) -> bytes:
    if "data_base64" not in outer:
        return _inner(outer.get("data"), "the CloudEvent's `data`")
    try:
        return base64.b64decode(outer["data_base64"], validate=True)
    except (binascii.Error, TypeError, ValueError):
        raise InvalidEvent("the CloudEvent's `data_base64` is not base64") from None


def _inner(content: object, what: str) -> bytes:
    if isinstance(content, dict):
        return to_json(content)
    if isinstance(content, str):  # some connectors write the object as text
        return content.encode()
    raise InvalidEvent(f"{what} must be an object")
