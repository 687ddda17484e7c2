"""The wrappers that Kafka pipelines put round JSON."""

import base64
import binascii
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple, NotRequired

from pydantic_core import from_json, to_json
from typing_extensions import TypedDict

from stream_alloc.inputs import decimals
from stream_alloc.inputs.kinds import ANY_TOPIC, KINDS, TOPICS
from stream_alloc.inputs.readings import NEWEST_READING, InputReading

RowChange = Literal["insert", "update"]

_MOST_WRAPPERS = 4
_FRAME = 5  # Schema Registry's zero byte and schema id
_OBJECT = re.compile(rb'\s*\{\s*["}]')
_ROW = ("c", "r", "u")  # Debezium's create, snapshot read and update
_NO_ROW = ("d", "t", "m")  # its delete, truncate and message
_WRAPPER_MARKS = frozenset(["specversion", "payload", "op", "__op", "__deleted"])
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
# The same, for a reading in which Debezium's flattened row is a wrapper too.
Unflattened = TypedDict(
    "Unflattened",
    {"specversion": NotRequired[None], "__deleted": NotRequired[None], "__op": NotRequired[None]},
)


class NoEvent(Exception):
    """A wrapper holds no event. `row` is whatever in it may name a subject."""

    def __init__(self, message: str, row: object = None) -> None:
        super().__init__(message)
        self.row = row if isinstance(row, dict) else None


class DeletedRow(NoEvent):
    """A wrapper tells only that a row was deleted, or gives some other notice."""


class OpenedEvent(NamedTuple):
    """An event without its wrappers, and what they said of it."""

    body: bytes
    row: dict[str, Any] | None = None  # the same event, if it is a row of a database's table
    change: RowChange | None = None  # if that row was captured as it changed


def parse_object(body: bytes) -> dict[str, Any] | None:
    try:
        found = from_json(body.removeprefix(b"\xef\xbb\xbf"), cache_strings="keys")
    except ValueError:
        return None
    return found if isinstance(found, dict) else None


def opened(body: bytes, topic: str, reading: InputReading) -> OpenedEvent:
    """Take an event out of all its wrappers. Raises `NoEvent` if they hold none."""
    return _Opener(topic, reading.reads_envelopes).open(body)


def unwrapped(body: bytes, topic: str = ANY_TOPIC, reading: InputReading = NEWEST_READING) -> bytes:
    """Give only the event that `opened` finds."""
    return opened(body, topic, reading).body


def opened_record(body: bytes) -> tuple[dict[str, Any], RowChange | None]:
    """Read the fields of a record in anyone's shape, and say if it is a row that was captured.

    A wrapper's own fields are kept where the record has none of the same name.
    """
    fields = parse_object(body)
    if fields is not None and _WRAPPER_MARKS.isdisjoint(fields):
        return fields, None
    return _Opener(ANY_TOPIC, reads_envelopes=True).open_record(body)


def structured(body: bytes, attributes: Mapping[str, str]) -> bytes:
    """Wrap the body of a CloudEvent in binary mode, whose attributes came as headers.

    A body that came with no such attributes is returned as it is.
    """
    if "specversion" not in attributes:
        return body
    return to_json({**attributes, "data_base64": base64.b64encode(body).decode()})


class _Opener:
    """Takes off one event's wrappers, outermost first, and remembers what they say."""

    def __init__(self, topic: str, reads_envelopes: bool) -> None:
        self._topic, self._reads_envelopes = topic, reads_envelopes
        self._is_row = False
        self._operation: object = None  # Debezium's
        self._attributes: dict[str, Any] = {}  # a CloudEvent's, for the fields that its data lacks

    def open(self, body: bytes) -> OpenedEvent:
        innermost = self._layers(body)[-1]
        return self._completed(innermost) if self._reads_envelopes else OpenedEvent(innermost)

    def open_record(self, body: bytes) -> tuple[dict[str, Any], RowChange | None]:
        *wrappers, innermost = map(parse_object, self._layers(body))
        if innermost is None:
            raise NoEvent("the record is not a JSON object")
        fields = {name: value for each in wrappers for name, value in (each or {}).items()}
        fields |= decimals.with_scaled_decimals(innermost)
        operation = fields.get("__op") or self._operation
        if operation is None and "__deleted" not in fields:
            return fields, None
        return fields, "update" if operation == "u" else "insert"

    def _layers(self, body: bytes) -> list[bytes]:
        """List a body, and what is left of it as each wrapper comes off."""
        layers = [body]
        for _ in range(_MOST_WRAPPERS + 1):
            inner = self._unwrap(layers[-1])
            if inner is None:
                return layers
            if not inner.strip():
                raise NoEvent("the event's wrapper is empty")
            layers.append(inner)
        raise NoEvent(f"the event has more than {_MOST_WRAPPERS} wrappers")

    def _unwrap(self, body: bytes) -> bytes | None:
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
            raise DeletedRow(_DELETED, outer)
        if "specversion" in outer:
            return self._cloud_event(outer)
        if "payload" in outer and outer.keys() <= {"schema", "payload"}:
            self._is_row, payload = True, outer["payload"]
            if self._reads_envelopes:
                payload = decimals.with_decimals(payload, outer.get("schema"))
            return _inner(payload, "Kafka Connect's `payload`")
        if outer.keys() & {"before", "after", "source"}:
            return self._change(outer)
        return None

    def _change(self, outer: dict[str, Any]) -> bytes | None:
        # A CloudEvent has the operation among its own attributes.
        is_bare = self._reads_envelopes and outer.keys() <= {"before", "after"}
        operation = self._operation if is_bare else outer.get("op")
        if operation in _NO_ROW:
            raise DeletedRow(_DELETED, outer.get("before"))
        if operation not in _ROW:
            return None
        self._operation = operation
        return _inner(outer.get("after"), "Debezium's `after`")

    def _cloud_event(self, outer: dict[str, Any]) -> bytes:
        data, is_ours = outer.get("data"), self._is_our_type(outer.get("type"))
        if outer.get("data_base64") is not None:
            data = _from_base64(outer)
        if not self._reads_envelopes:
            if is_ours and isinstance(data, dict):
                data = {"type": outer["type"]} | data
        elif "iodebeziumop" in outer:  # its id names a transaction, and not a row
            self._operation = outer["iodebeziumop"]
        else:
            # Its own `type` is usually the sender's, such as com.shop.visit.
            names = ("type", "subject", "id", "time") if is_ours else ("subject", "id", "time")
            self._attributes |= {name: outer[name] for name in names if outer.get(name) is not None}
            if is_ours and data in (None, b""):  # as for an exclusion, which needs no more
                data = {}
        return data if isinstance(data, bytes) else _inner(data, "the CloudEvent's `data`", outer)

    def _is_our_type(self, name: object) -> bool:
        """Say whether a CloudEvent's `type` is that of the event inside it.

        A type that is newer than format 2 may be a sender's own, such as an outcome called
        "resume". So it counts only on its own topic, and never in the reading of format 2.
        """
        if not isinstance(name, str) or name not in KINDS:
            return False
        kind = KINDS[name]
        if kind.format <= 2 and name != "upgrade":
            return True
        return self._reads_envelopes and self._topic in (kind.topic, ANY_TOPIC)

    def _completed(self, body: bytes) -> OpenedEvent:
        """Write the innermost event as a plain one, with what its wrappers said."""
        given = parse_object(body)
        if given is None:
            return OpenedEvent(body)
        event = dict(given)
        if event.get("__deleted") in (False, "false") or event.get("__op") in _ROW:
            event.pop("__deleted", None)
            self._operation = event.pop("__op", None) or self._operation or "c"
        if self._is_row or self._operation:
            event = decimals.with_scaled_decimals(event)
        if event.get("type") is None:  # as a row has it, whose column is NULL
            event.pop("type", None)
        for name in ("covariates", "allowed"):
            if isinstance(text := event.get(name), str):  # as a column of JSON is sent
                with suppress(ValueError):
                    parsed = from_json(text)
                    event[name] = parsed if isinstance(parsed, dict | list) else text
        self._fill_in(event)
        # Compared as text, since NaN differs from itself.
        completed = body if to_json(event) == to_json(given) else to_json(event)
        if self._operation not in _ROW:
            return OpenedEvent(completed, event if self._is_row else None)
        if decimals.is_undecoded_id(event.get("subject")):
            raise NoEvent(f"subject {event['subject']!r} cannot be read, as {decimals.ADVICE}")
        return OpenedEvent(completed, event, "update" if self._operation == "u" else "insert")

    def _fill_in(self, event: dict[str, Any]) -> None:
        """Let a CloudEvent's attributes serve where its data has no such field."""
        kind = event.get("type", self._attributes.get("type"))
        is_control = TOPICS.get(str(kind), self._topic) == "control"
        for name, value in self._attributes.items():
            if event.get(name) is None and not (is_control and name == "subject"):
                event[name] = value


def _from_base64(outer: dict[str, Any]) -> bytes:
    try:
        return base64.b64decode(outer["data_base64"], validate=True)
    except (binascii.Error, TypeError, ValueError):
        raise NoEvent("the CloudEvent's `data_base64` is not base64", outer) from None


def _inner(content: object, what: str, row: object = None) -> bytes:
    if isinstance(content, dict):
        return to_json(content)
    if isinstance(content, str):  # some connectors write the object as text
        return content.encode()
    raise NoEvent(f"{what} must be an object", row)
