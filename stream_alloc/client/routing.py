"""Finds the topic of each event in a file."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import msgspec

from stream_alloc.client.sending import InputRecord
from stream_alloc.engine.intake import Intake, Invalid
from stream_alloc.engine.items import ArrivalItem, ControlItem, RegistryItem
from stream_alloc.inputs.kinds import ANY_TOPIC, TOPICS
from stream_alloc.inputs.readings import READINGS
from stream_alloc.inputs.wrappers import NoEvent, parse_object, unwrapped

_WARNINGS = 10
_CHUNK_EVENTS = 2000


class _TypeField(msgspec.Struct):
    """An event's `type` alone, which is quick to look for."""

    type: object


_read_type = msgspec.json.Decoder(_TypeField).decode


class Router:
    """Addresses a file's events to their topics, and warns of those that are invalid.

    An invalid event is sent all the same, so that the rejected topic has it on record. Where the
    experiment's reading is not known, an event is invalid only if each of `intakes` finds it so.
    """

    def __init__(
        self, intakes: Sequence[Intake], default_type: str | None, warn: Callable[[str], None]
    ) -> None:
        self._intakes = intakes
        self._default_type = default_type
        self._warn = warn
        self._events = 0
        self._row: int | None = None
        self.invalid = 0
        self.untyped = 0

    def route(self, bodies: list[bytes]) -> list[InputRecord]:
        return [addressed for body in bodies if (addressed := self._address(body))]

    def route_rows(self, events: Iterable[tuple[int, bytes]]) -> Iterator[list[InputRecord]]:
        """Address a table's events, each after the number of its row, which warnings then name."""
        unread = iter(events)
        while chunk := list(islice(unread, _CHUNK_EVENTS)):
            inputs = []
            for row, body in chunk:
                self._row = row
                inputs += self.route([body])
            yield inputs

    def _address(self, body: bytes) -> InputRecord | None:
        self._events += 1
        item = self._read(body, ANY_TOPIC)
        if isinstance(item, Invalid):
            topic = _likely_topic(body, self._default_type)
            if topic is None:
                self.untyped += 1
                self._note("type is missing")
                return None
            item = self._read(body, topic)
            if isinstance(item, Invalid):
                if not item.is_outside_traffic:  # which is no fault of the event
                    self.invalid += 1
                    self._note(item.rejection["message"])
                return InputRecord(topic, item.rejection["subject"], body)
        if isinstance(item, ControlItem):
            self._intakes = [intake.after(item) for intake in self._intakes]
            return InputRecord("control", None, body)
        topic = "arrivals" if isinstance(item, ArrivalItem) else "outcomes"
        return InputRecord(topic, item.subject, body)

    def _read(self, body: bytes, topic: str) -> RegistryItem | Invalid:
        """Read an event with the first intake that takes it. Sending will give it a time."""
        faults, now = [], round(time.time() * 1000)
        for intake in self._intakes:
            item = intake.read(body, topic, None, self._events, now)
            if not isinstance(item, Invalid):
                return item
            faults.append(item)
        return faults[0]

    def _note(self, message: str) -> None:
        if self.invalid + self.untyped <= _WARNINGS:
            place = f"event {self._events}" if self._row is None else f"row {self._row:,}"
            self._warn(f"{place}: {message}")


def implied_topic(body: bytes, default_type: str | None) -> str:
    """Find the topic of an event that names no type, in a stream of all types, if it can."""
    with suppress(ValueError, RecursionError):
        if _read_type(body).type is not None:
            return ANY_TOPIC
    # The earlier reading finds a type in fewer events. The topic lets an experiment keep to it.
    with suppress(NoEvent):
        event = parse_object(unwrapped(body, ANY_TOPIC, READINGS[2]))
        if event is not None and event.get("type") is None:
            return _likely_topic(body, default_type) or ANY_TOPIC
    return ANY_TOPIC


def _likely_topic(body: bytes, default_type: str | None) -> str | None:
    # What the newest reading refuses to open, an older experiment may take.
    for reading in reversed(READINGS.values()):
        with suppress(NoEvent):
            event = parse_object(unwrapped(body, ANY_TOPIC, reading))
            break
    else:
        return TOPICS[default_type or "arrival"]
    if event is None:
        return "arrivals"
    if "type" in event:
        return TOPICS.get(str(event["type"]), "arrivals")
    if default_type:
        return TOPICS[default_type]
    # No wider guess: an outcome that was taken for an arrival would enrol someone.
    if ("value" in event) != ("covariates" in event):
        return "outcomes" if "value" in event else "arrivals"
    return None
