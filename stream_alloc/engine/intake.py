"""Stage one: validate an event, find its bin, and drop its covariates."""

import codecs
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import Field, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from stream_alloc import events
from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition1 import shapes
from stream_alloc.engine.items import ArrivalItem, ControlItem, OutcomeItem, RegistryItem
from stream_alloc.engine.rejections import Origin, rejection, shorten
from stream_alloc.events import MAX_DEPTH, MAX_EVENT_BYTES, MAX_ID_LENGTH, Rejection
from stream_alloc.inputs.kinds import ANY_TOPIC, IMPLIED_TYPES
from stream_alloc.policy import CovariateError

_ABOUT_A_SUBJECT = ("arrival", "outcome", "correction", "exclude")
_IDENTIFIER = f"text or a whole number, of 1 to {MAX_ID_LENGTH} characters"
_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[][{}]', re.DOTALL)


class Invalid(NamedTuple):
    """An event that cannot be used. `trace` tells the log that a subject's outcome was refused."""

    rejection: Rejection
    trace: OutcomeItem | None = None


class InvalidEvent(Exception):
    """Its text is the rejection's message."""


class Grammar:
    """The shapes that each topic takes, and the words for what a field must hold."""

    def __init__(
        self,
        shapes: Mapping[str, Any],
        kinds: Iterable[str],
        types: Mapping[str, str],
        expected: Mapping[str, str],
    ) -> None:
        self.validators = {topic: TypeAdapter(shape).validator for topic, shape in shapes.items()}
        self.types, self.expected = types, expected
        self.kinds = frozenset(kinds)


class Intake:
    """It never changes. `after` gives the intake for what follows a control event."""

    grammar: ClassVar[Grammar] = Grammar(
        {
            "arrivals": shapes.Arrival,
            "outcomes": shapes.Outcome,
            "control": Annotated[shapes.Control, Field(discriminator="type")],
            ANY_TOPIC: Annotated[shapes.Input, Field(discriminator="type")],
        },
        kinds=("arrival", "outcome", "boundary", "withdraw", "reinstate", "restart"),
        types={
            "arrivals": "arrival on this topic",
            "outcomes": "outcome on this topic",
            "control": "boundary, withdraw, reinstate or restart on this topic",
            ANY_TOPIC: "arrival, outcome, boundary, withdraw, reinstate or restart",
        },
        expected={
            "subject": _IDENTIFIER,
            "id": _IDENTIFIER,
            "treatment": "the name of a treatment",
            "covariates": "an object",
            "value": "a finite number, true, false or null",
            "reason": f"text of at most {events.MAX_REASON_LENGTH} characters",
        },
    )

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self._name = definition.experiment.name
        self._treatments = definition.experiment.treatments
        self._low, self._high = definition.experiment.outcome.range
        self._locate = definition.bins.locate

    def after(self, control: ControlItem) -> Self:
        return self

    def read(
        self, body: bytes, topic: str, partition: int | None, offset: int
    ) -> RegistryItem | Invalid:
        """Turn any bytes at all into an item for the registry, or into a rejection."""
        subject = None
        try:
            if len(body) > MAX_EVENT_BYTES:
                raise InvalidEvent(f"the event is over the limit of {MAX_EVENT_BYTES:,} bytes")
            if len(body) > 2 * MAX_DEPTH and body.count(b"{") + body.count(b"[") > MAX_DEPTH:
                _check_depth(body)
            event = self.grammar.validators[topic].validate_json(body.removeprefix(codecs.BOM_UTF8))
            kind = event.get("type") or IMPLIED_TYPES[topic]
            if kind not in _ABOUT_A_SUBJECT:
                return self._control(event, partition, offset)
            subject = self._subject(event["subject"])
            if kind == "arrival":
                return self._arrival(event, subject, partition, offset)
            return self._outcome(event, subject, partition, offset)
        except ValidationError as error:
            first = error.errors(include_url=False, include_context=False)[0]
            message = self._explain(first, topic, body)
        except CovariateError as error:
            message = self._explain_covariate(error)
        except InvalidEvent as error:
            message = str(error)
        return self._invalid(Origin(topic, partition, offset), message, body, subject)

    def _subject(self, given: str | float) -> str:
        return given if type(given) is str and given.strip() else self._text("subject", given)

    def _arrival(
        self, event: dict[str, Any], subject: str, partition: int | None, offset: int
    ) -> ArrivalItem:
        return ArrivalItem(offset, partition, subject, self._locate(event.get("covariates") or {}))

    def _outcome(
        self, event: dict[str, Any], subject: str, partition: int | None, offset: int
    ) -> OutcomeItem:
        value = event["value"]
        if value is None or self._low <= value <= self._high:
            return OutcomeItem(offset, partition, subject, value)
        raise InvalidEvent(f"value {value!r} is outside the range [{self._low!r}, {self._high!r}]")

    def _control(self, event: dict[str, Any], partition: int | None, offset: int) -> ControlItem:
        control = ControlItem(offset, partition, event["type"], self._text("id", event["id"]))
        control.reason = event.get("reason")
        if "treatment" in event:
            control.treatment = self._treatment(self._text("treatment", event["treatment"]))
        return control

    def _invalid(
        self, origin: Origin, message: str, body: bytes, subject: str | None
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
        """The one spelling of an identifier: 42, 42.0 and "42" are the same."""
        # A float past 2**53 has lost digits, and could merge two subjects.
        if isinstance(given, float) and given.is_integer() and abs(given) < 2**53:
            given = int(given)
        if isinstance(given, float) or len(text := str(given)) > MAX_ID_LENGTH or text.isspace():
            raise InvalidEvent(f"{field} must be {self.grammar.expected[field]}")
        return text

    def _explain_covariate(self, error: CovariateError) -> str:
        return str(error)

    def _explain(self, first: ErrorDetails, topic: str, body: bytes) -> str:
        """Our own words, since pydantic's change between its releases."""
        expected = self.grammar.expected
        field = next((str(part) for part in first["loc"] if part in [*expected, "type"]), None)
        if first["type"] == "json_invalid":
            return _explain_syntax(body)
        if first["type"] == "missing":
            return f"{field} is missing"
        if field == "type" or first["type"].startswith("union_tag"):
            return f"type must be {self.grammar.types[topic]}"
        if field is None:
            return "the event must be a JSON object"
        return f"{field} must be {expected[field]}, not {shorten(repr(first['input']), 60)}"


def _check_depth(body: bytes) -> None:
    depth = 0
    for token in _STRING_OR_BRACKET.findall(body):
        depth += (token in b"[{") - (token in b"]}")
        if depth > MAX_DEPTH:
            raise InvalidEvent(f"the event is nested over {MAX_DEPTH} deep")


def _explain_syntax(body: bytes) -> str:
    try:
        text = body.decode("utf-8-sig").strip()
    except UnicodeDecodeError as error:
        return f"the event is not UTF-8, at byte {error.start + 1}: save or send it as UTF-8"
    return (
        "the event is not valid JSON: it must be one whole object" if text else "the event is empty"
    )
