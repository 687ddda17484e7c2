"""A record of someone else's topic, whose fields are found by their paths."""

from contextlib import suppress
from typing import Any

from pydantic_core import from_json

from stream_alloc.experiment.wiring import KEY
from stream_alloc.inputs.wrappers import NoEvent, opened_record

ABSENT: Any = object()  # a field that is not there, as against one that is null


class SourceRecord:
    """A record without its wrappers. Raises `NoEvent` if they hold no JSON object."""

    __slots__ = ("_fields", "_key", "change")

    def __init__(self, key: bytes | None, body: bytes) -> None:
        self._key = key
        self._fields, self.change = opened_record(body)

    def find(self, path: str) -> Any:
        """Give the value at a dotted path, or `ABSENT`. All that is inside a null is null."""
        if path in self._fields:  # even a name with dots, as Kafka Connect's Flatten writes it
            return self._fields[path]
        steps = path.split(".")
        if steps[0] != KEY:
            return _follow(self._fields, steps)
        key = self._read_key()
        if path == KEY and isinstance(key, dict) and len(key) == 1:  # a table's primary key
            return next(iter(key.values()))
        return _follow(key, steps[1:])

    def _read_key(self) -> Any:
        if not self._key:
            return ABSENT
        if self._key.startswith((b"{", b"\0")):
            with suppress(NoEvent):
                fields, _ = opened_record(self._key)
                return fields["payload"] if {"schema", "payload"} <= fields.keys() else fields
        with suppress(ValueError):
            text = self._key.decode()
            if text.startswith(('"', "{")):  # written as JSON, perhaps with Connect's schema
                found = from_json(text)
                return found.get("payload", found) if isinstance(found, dict) else found
            if text.isprintable():
                return text
        return ABSENT


def _follow(value: Any, steps: list[str]) -> Any:
    for step in steps:
        if isinstance(value, str):  # as a column of JSON is sent
            with suppress(ValueError):
                value = from_json(value)
        if isinstance(value, dict):
            value = value.get(step, ABSENT)
        elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        elif value is not None:
            return ABSENT
    return value
