"""Stage one: validate an event, find its bin, and drop its covariates."""

import codecs
import re
from typing import Any, NamedTuple, Self

from pydantic import ValidationError
from pydantic_core import ErrorDetails, to_json

from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition1.grammar import edition1_grammar
from stream_alloc.engine.grammar import Grammar
from stream_alloc.engine.items import (
    ArrivalItem,
    ControlItem,
    Details,
    OutcomeItem,
    PlainArrival,
    PlainControl,
    PlainOutcome,
    RegistryItem,
    UnfitArrival,
)
from stream_alloc.engine.rejections import Origin, rejection, shorten
from stream_alloc.events import MAX_DEPTH, MAX_EVENT_BYTES, MAX_ID_LENGTH, Rejection
from stream_alloc.experiment.names import full_name
from stream_alloc.inputs.kinds import IMPLIED_TYPES, kinds_on
from stream_alloc.inputs.readings import READINGS, InputReading
from stream_alloc.inputs.traffic import traffic_of
from stream_alloc.policy import CovariateError

NOT_IN_TRAFFIC = "the subject is outside the experiment's `traffic`, and can enrol once that widens"
_CONTROL_KINDS = frozenset(kinds_on("control"))
_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[][{}]', re.DOTALL)


class Invalid(NamedTuple):
    """An event that cannot be used as it is, and what the log keeps of it, if anything.

    A `trace` tells that a subject's outcome was refused. Or it is an `UnfitArrival`, and the
    rejection then stands only if the subject is new.
    """

    rejection: Rejection
    trace: OutcomeItem | UnfitArrival | None = None
    is_dropped: bool = False  # it is about someone outside the traffic, and is only counted

    @property
    def is_outside_traffic(self) -> bool:
        return self.rejection["reason"] == "not_in_traffic"


class InvalidEvent(Exception):
    """Raised for an event that must be rejected. Its text is the rejection's message."""


class Intake:
    """Turns events into items, as edition 1 does. Edition 2's intake builds on it.

    An intake never changes: `after` gives the one for what follows a control event. `format` is
    the format in force. `log_key` is the manifest's, and without it no upgrade is accepted.
    `reading` is that of the format in which the log began, which is `format` unless it is given.
    """

    def __init__(
        self,
        definition: Definition,
        format: int,
        log_key: str | None = None,
        reading: InputReading | None = None,
    ) -> None:
        self.definition = definition
        self.format = format
        self.reading = reading or READINGS[format]
        self.grammar = self._grammar()
        self._log_key = log_key
        self._name = full_name(definition.experiment)
        self.traffic = None if definition.is_shipped else traffic_of(definition.experiment)
        self._treatments = definition.experiment.treatments
        self._low, self._high = definition.experiment.outcome.range
        self._locate = definition.bins.locator(merges_padded=self.reading.merges_padded_levels)

    def after(self, control: ControlItem) -> Self:
        """Return the intake for the events that follow this control event."""
        return self

    def in_format(self, format: int) -> Self:
        """Return the intake that this one would be after an upgrade."""
        return type(self)(self.definition, format, self._log_key, self.reading)

    def admits(self, subject: str) -> bool:
        """Say whether a subject is inside the traffic, or that no longer limits anyone."""
        return self.traffic is None or self.traffic.includes(subject)

    def read(
        self,
        body: bytes,
        topic: str,
        partition: int | None,
        offset: int,
        received: int | None = None,
        role: str | None = None,
    ) -> RegistryItem | Invalid:
        """Turn any bytes at all into an item for the registry, or into a rejection.

        `received` is when Kafka or a server took the event, and `role` its sender's over HTTP.
        """
        subject = None
        try:
            if len(body) > MAX_EVENT_BYTES:
                self._check_large(body, topic)
            if len(body) > 2 * MAX_DEPTH and body.count(b"{") + body.count(b"[") > MAX_DEPTH:
                _check_depth(body)
            event = self.grammar.validators[topic].validate_json(body.removeprefix(codecs.BOM_UTF8))
            kind = event.get("type") or IMPLIED_TYPES[topic]
            if kind in _CONTROL_KINDS:
                control = self._control(event, partition, offset)
                control.details = self._details(event, kind, received, role)
                return control
            subject = self._subject(event["subject"])
            if self.traffic and not self.traffic.includes(subject):
                return self._outside_traffic(Origin(topic, partition, offset), kind, subject)
            if kind == "arrival":
                return self._arrival(event, subject, partition, offset, received, role)
            return self._outcome(event, subject, partition, offset, received, role)
        except ValidationError as error:
            first = error.errors(include_url=False, include_context=False)[0]
            message = self._explain(first, topic, body)
        except CovariateError as error:
            assert subject is not None
            return self._unfit(error, event, subject, Origin(topic, partition, offset), body)
        except InvalidEvent as error:
            message = str(error)
        origin = Origin(topic, partition, offset)
        return self._invalid(origin, message, body, subject, received, role)

    def _grammar(self) -> Grammar:
        return edition1_grammar(self.format)

    def _check_large(self, body: bytes, topic: str) -> None:
        """Refuse an event that is over the usual limit, unless its kind may be larger."""
        raise InvalidEvent(f"the event is over the limit of {MAX_EVENT_BYTES:,} bytes")

    def _subject(self, given: str | float) -> str:
        return given if type(given) is str and given.strip() else self._text("subject", given)

    def _details(
        self, event: dict[str, Any], kind: str, received: int | None, role: str | None
    ) -> Details | None:
        return None

    def _outside_traffic(self, origin: Origin, kind: str, subject: str) -> Invalid:
        """Turn away an event about a stranger, and quote nothing of it but the id."""
        quoted = to_json({"type": kind, "subject": subject})
        rejected = rejection(self._name, origin, "not_in_traffic", NOT_IN_TRAFFIC, quoted, subject)
        return Invalid(rejected, is_dropped=kind != "arrival")

    def _arrival(
        self,
        event: dict[str, Any],
        subject: str,
        partition: int | None,
        offset: int,
        received: int | None,
        role: str | None,
    ) -> ArrivalItem:
        return PlainArrival(offset, partition, subject, self._locate(event.get("covariates") or {}))

    def _outcome(
        self,
        event: dict[str, Any],
        subject: str,
        partition: int | None,
        offset: int,
        received: int | None,
        role: str | None,
    ) -> OutcomeItem:
        value = event["value"]
        if value is None or self._low <= value <= self._high:
            return PlainOutcome(offset, partition, subject, value)
        raise self._out_of_range(value, self._low, self._high)

    def _out_of_range(self, value: float, low: float, high: float) -> InvalidEvent:
        return InvalidEvent(f"value {value!r} is outside the range [{low!r}, {high!r}]")

    def _control(self, event: dict[str, Any], partition: int | None, offset: int) -> ControlItem:
        control = PlainControl(offset, partition, event["type"], self._text("id", event["id"]))
        control.reason = event.get("reason")
        if event.get("treatment") is not None:
            control.treatment = self._treatment(self._text("treatment", event["treatment"]))
        return control

    def _invalid(
        self,
        origin: Origin,
        message: str,
        body: bytes,
        subject: str | None,
        received: int | None,
        role: str | None,
    ) -> RegistryItem | Invalid:
        return Invalid(rejection(self._name, origin, "invalid_event", message, body, subject))

    def _treatment(self, name: str) -> int:
        if name in self._treatments:
            return self._treatments.index(name)
        # A withdrawal is urgent, so letter case alone should not make it fail.
        folded = [treatment.strip().casefold() for treatment in self._treatments]
        if folded.count(name.strip().casefold()) == 1:
            return folded.index(name.strip().casefold())
        known = shorten(", ".join(self._treatments), 200)
        raise InvalidEvent(f"treatment {name!r} is unknown; the treatments are {known}")

    def _text(self, field: str, given: str | float) -> str:
        """Give an identifier its one spelling: 42, 42.0 and "42" are the same."""
        # A float past 2**53 has lost digits, and could merge two subjects.
        if isinstance(given, float) and given.is_integer() and abs(given) < 2**53:
            given = int(given)
        if isinstance(given, float) or len(text := str(given)) > MAX_ID_LENGTH or text.isspace():
            raise InvalidEvent(f"{field} must be {self.grammar.expected[field]}")
        return text

    def _unfit(
        self,
        error: CovariateError,
        event: dict[str, Any],
        subject: str,
        origin: Origin,
        body: bytes,
    ) -> Invalid:
        """Reject an arrival whose covariates fit no bin."""
        return Invalid(rejection(self._name, origin, "invalid_event", str(error), body, subject))

    def _explain(self, error: ErrorDetails, topic: str, body: bytes) -> str:
        return self.grammar.explain(error, topic, body)


def _check_depth(body: bytes) -> None:
    depth = 0
    for token in _STRING_OR_BRACKET.findall(body):
        if token in (b"[", b"{"):
            depth += 1
        elif token in (b"]", b"}"):
            depth -= 1
        if depth > MAX_DEPTH:
            raise InvalidEvent(f"the event is nested over {MAX_DEPTH} deep")
