"""The wrappers that Kafka pipelines put round JSON."""

import base64
import binascii
import re
from typing import Any, Literal, NotRequired

from pydantic_core import from_json, to_json
from typing_extensions import TypedDict

from stream_alloc.inputs.kinds import ANY_TOPIC, KINDS

_MOST_WRAPPERS = 4
_FRAME = 5  # Schema Registry's zero byte and schema id
_OBJECT = re.compile(rb'\s*\{\s*["}]')
_NO_ROW = ("d", "t", "m")  # Debezium's delete, truncate and message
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


class NoEvent(Exception):
    """A wrapper holds no event. `row` is whatever in it may name a subject."""

    def __init__(self, message: str, row: object = None) -> None:
        super().__init__(message)
        self.row = row if isinstance(row, dict) else None


def parse_object(body: bytes) -> dict[str, Any] | None:
    try:
        found = from_json(body.removeprefix(b"\xef\xbb\xbf"))
    except ValueError:
        return None
    return found if isinstance(found, dict) else None


def unwrapped(body: bytes, topic: str = ANY_TOPIC) -> bytes:
    """Take an event out of all its wrappers. Raises `NoEvent` if they hold none."""
    for _ in range(_MOST_WRAPPERS + 1):
        inner = _unwrap(body, topic)
        if inner is None:
            return body
        if not inner.strip():
            raise NoEvent("the event's wrapper is empty")
        body = inner
    raise NoEvent(f"the event has more than {_MOST_WRAPPERS} wrappers")


def _unwrap(body: bytes, topic: str) -> bytes | None:
    """Take off the outermost wrapper, or return None if there is none."""
    if body[:1] == b"\0" and len(body) > _FRAME and body[1:2] != b"{":  # that would be UTF-16
        if _OBJECT.match(body, _FRAME):
            return body[_FRAME:]
        raise NoEvent(
            "the event has Schema Registry's framing round Avro or Protobuf: send it as JSON"
        )
    outer = parse_object(body)
    if outer is None:
        return None
    # Debezium's flattened rows mark a delete like this.
    if outer.get("__deleted") in (True, "true") or outer.get("__op") in _NO_ROW:
        raise NoEvent(_DELETED, outer)
    if "specversion" in outer:
        return _cloud_event(outer, topic)
    if "payload" in outer and outer.keys() <= {"schema", "payload"}:
        return _inner(outer["payload"], "Kafka Connect's `payload`")
    if outer.keys() & {"before", "after", "source"}:
        if outer.get("op") in _NO_ROW:
            raise NoEvent(_DELETED, outer.get("before"))
        if outer.get("op") in ("c", "r", "u"):
            return _inner(outer.get("after"), "Debezium's `after`")
    return None


def _cloud_event(outer: dict[str, Any], topic: str) -> bytes:
    if outer.get("data_base64") is None:
        data = outer.get("data")
        # Its own `type` is usually the sender's, such as com.shop.visit, but may be the event's.
        if isinstance(data, dict) and _is_our_type(outer.get("type"), topic):
            data = {"type": outer["type"]} | data
        return _inner(data, "the CloudEvent's `data`", outer)
    try:
        return base64.b64decode(outer["data_base64"], validate=True)
    except (binascii.Error, TypeError, ValueError):
        raise NoEvent("the CloudEvent's `data_base64` is not base64", outer) from None


def _is_our_type(name: object, topic: str) -> bool:
    """Say whether a CloudEvent's `type` is that of the event inside it.

    Any type but the ones that every release of edition 2 knows counts only on its own topic. Else
    a sender's outcome called "resume" would be read by one release and rejected by the next.
    """
    if not isinstance(name, str) or name not in KINDS:
        return False
    kind = KINDS[name]
    is_known_to_all = kind.format <= 2 and name != "upgrade"
    return is_known_to_all or topic in (kind.topic, ANY_TOPIC)


def _inner(content: object, what: str, row: object = None) -> bytes:
    if isinstance(content, dict):
        return to_json(content)
    if isinstance(content, str):  # some connectors write the object as text
        return content.encode()
    raise NoEvent(f"{what} must be an object", row)
