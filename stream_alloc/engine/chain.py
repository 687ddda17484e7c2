"""The three stages chained in one process."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from pydantic_core import to_json

from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.giving import with_give
from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import (
    AllocatorItem,
    ControlItem,
    PlainArrival,
    PlainOutcome,
    RegistryItem,
    Terms,
    UnfitArrival,
)
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.rejections import Origin, rejection
from stream_alloc.engine.state import State
from stream_alloc.events import Assignment, Output, Status
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.names import full_name
from stream_alloc.inputs.delivery import ReceivedEvent
from stream_alloc.inputs.kinds import ANY_TOPIC


class Chain:
    """The intake, the registry and the allocator, each feeding the next directly."""

    def __init__(
        self, experiment: Experiment, secret: str, state: State, manifest: Manifest | None = None
    ) -> None:
        """Begin from the log's first definition, in the newest format if there is no manifest."""
        edition, self._name = edition_of(experiment), full_name(experiment)
        self.registry = edition.registry(experiment, state)
        self.allocator = edition.allocator(experiment, secret, state)
        self.allocator.is_known_as_excluded = self.registry.is_excluded
        if manifest:
            self.intake = manifest.intake_at(self.registry.definition)
        else:
            self.intake = edition.intake(self.registry.definition, edition.format)

    def read(self, event: object, number: int, topic: str = ANY_TOPIC) -> RegistryItem | Invalid:
        """Pass the next event through the intake. Events are numbered from 1."""
        received = role = None
        if type(event) is ReceivedEvent:
            event, received, role = event
        try:
            body = event if type(event) is bytes else to_body(event)
        except ValueError:
            message = "the event is not JSON: it is circular, nested too deep, or not Unicode"
            origin = Origin(topic, None, number)
            return Invalid(rejection(self._name, origin, "invalid_event", message, b""))
        item = self.intake.read(body, topic, None, number, received, role)
        if type(item) is PlainArrival or type(item) is PlainOutcome:  # quicker than `isinstance`
            return item
        if isinstance(item, ControlItem):
            self.intake = self.intake.after(item)
        elif topic != ANY_TOPIC and isinstance(item, Invalid):
            # Its text need not name a type, and the results count the arrivals turned away.
            item.rejection["source"]["topic"] = f"{self._name}.{topic}"
        return item

    def apply(
        self, item: RegistryItem | Invalid, onward: list[AllocatorItem] | None = None
    ) -> list[Output]:
        """Pass an item through the registry and the allocator, and return the events it causes.

        An empty list given as `onward` gets what the registry passed to the allocator.
        """
        if isinstance(item, Invalid):
            if item.is_dropped:
                return []
            caused = self.apply(item.trace) if item.trace else []
            has_returned = isinstance(item.trace, UnfitArrival) and caused
            return caused if has_returned else [item.rejection, *caused]
        onward = [] if onward is None else onward
        rejections: list[Output] = []
        out: list[Output] = []
        self.registry.apply(item, onward, rejections)
        for work in onward:
            self.allocator.apply(work, out)
        return out + rejections if rejections else out

    def assignment(self, subject: str, allowed: Sequence[str] | None = None) -> Assignment | None:
        """Look up a subject's assignment, if it has one, with the fields of an `Enrolment`.

        `allowed` is a newer list than the one that the subject was enrolled with.
        """
        subject = self.intake.reading.spelling(subject)
        bin = self.registry.bin_of(subject)
        if bin is None:
            return None
        treatments = self.registry.definition.experiment.treatments
        terms = Terms(allowed=tuple(sorted(map(treatments.index, allowed)))) if allowed else None
        return cast(Assignment, with_give(self.allocator.assignment_of(subject, bin, terms)))


class BareEngine:
    """Takes events one at a time, and keeps no log. `stream_alloc.Engine` adds the results."""

    def __init__(self, experiment: Experiment, secret: str) -> None:
        self._chain = Chain(experiment, secret, State())
        self._events = 0

    def handle(self, event: Mapping[str, Any] | str | bytes) -> list[Output]:
        return self._chain.apply(self._read(event))

    def status(self) -> list[Status]:
        return self._chain.allocator.status()

    def _read(self, event: object) -> RegistryItem | Invalid:
        self._events += 1
        return self._chain.read(event, self._events)


def to_body(event: object) -> bytes:
    """Encode an event as a producer would. NaN stays NaN, and so is never taken for null."""
    if type(event) is dict or not isinstance(event, str | bytes | bytearray | ReceivedEvent):
        return to_json(event, fallback=_plain)
    if isinstance(event, ReceivedEvent):
        return event.body
    return event.encode() if isinstance(event, str) else bytes(event)


def _plain(value: Any) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    # numpy's values know their plain form. Anything else is invalid wherever it is read.
    return value.tolist() if hasattr(value, "tolist") else [type(value).__name__]
