"""Stage one: validate an event, find its bin, and drop its covariates."""

import codecs
import re
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from stream_alloc import events
from stream_alloc.engine.items import ArrivalItem, ControlItem, OutcomeItem, RegistryItem
from stream_alloc.engine.rejections import Origin, rejection, shorten
from stream_alloc.events import MAX_DEPTH, MAX_EVENT_BYTES, MAX_ID_LENGTH, Rejection
from stream_alloc.experiment import Experiment
from stream_alloc.policy import Bins, CovariateError

ANY_TOPIC = "any"

_SHAPES: dict[str, Any] = {
    "arrivals": events.ArrivalEvent,
    "outcomes": events.OutcomeEvent,
    "control": Annotated[events.ControlEvent, Field(discriminator="type")],
    ANY_TOPIC: Annotated[events.Input, Field(discriminator="type")],
}
_VALIDATORS = {topic: TypeAdapter(shape).validator for topic, shape in _SHAPES.items()}
_IMPLIED_TYPES = {"arrivals": "arrival", "outcomes": "outcome"}
_TYPES = {
    "arrivals": "arrival on this topic",
    "outcomes": "outcome on this topic",
    "control": "boundary, withdraw, reinstate or restart on this topic",
    ANY_TOPIC: "arrival, outcome, boundary, withdraw, reinstate or restart",
}
_IDENTIFIER = f"text or a whole number, of 1 to {MAX_ID_LENGTH} characters"
_EXPECTED = {
    "subject": _IDENTIFIER,
    "id": _IDENTIFIER,
    "treatment": "the name of a treatment",
    "covariates": "an object",
    "value": "a finite number, true, false or null",
    "reason": f"text of at most {events.MAX_REASON_LENGTH} characters",
}
_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[][{}]', re.DOTALL)


class _Invalid(Exception):
    pass


class Intake:
    def __init__(self, experiment: Experiment) -> None:
        self._name = experiment.name
        self._treatments = experiment.treatments
        self._low, self._high = experiment.outcome.range
        self._locate = Bins(experiment).locate

    def read(
        self, body: bytes, topic: str, partition: int | None, offset: int
    ) -> RegistryItem | Rejection:
        """Turn any bytes at all into an item for the registry, or into a rejection."""
        subject = None
        try:
            if len(body) > MAX_EVENT_BYTES:
                raise _Invalid(f"the event is over the limit of {MAX_EVENT_BYTES:,} bytes")
            if len(body) > 2 * MAX_DEPTH and body.count(b"{") + body.count(b"[") > MAX_DEPTH:
                _check_depth(body)
            event = _VALIDATORS[topic].validate_json(body.removeprefix(codecs.BOM_UTF8))
            kind = event.get("type") or _IMPLIED_TYPES[topic]
            if kind != "arrival" and kind != "outcome":
                return self._control(event, partition, offset)
            given = event["subject"]
            subject = given if type(given) is str and given.strip() else _text("subject", given)
            if kind == "arrival":
                bin = self._locate(event.get("covariates") or {})
                return ArrivalItem(offset, partition, subject, bin)
            value = event["value"]
            if value is None or self._low <= value <= self._high:
                return OutcomeItem(offset, partition, subject, value)
            message = f"value {value!r} is outside the range [{self._low!r}, {self._high!r}]"
        except ValidationError as error:
            message = _explain(error, topic, body)
        except (_Invalid, CovariateError) as error:
            message = str(error)
        origin = Origin(topic, partition, offset)
        return rejection(self._name, origin, "invalid_event", message, body, subject)

    def _control(self, event: dict[str, Any], partition: int | None, offset: int) -> ControlItem:
        control = ControlItem(offset, partition, event["type"], _text("id", event["id"]))
        control.reason = event.get("reason")
        if "treatment" in event:
            control.treatment = self._treatment(_text("treatment", event["treatment"]))
        return control

    def _treatment(self, name: str) -> int:
        if name in self._treatments:
            return self._treatments.index(name)
        # A withdrawal is urgent, so letter case alone should not make it fail.
        folded = [treatment.strip().casefold() for treatment in self._treatments]
        if folded.count(name.strip().casefold()) == 1:
            return folded.index(name.strip().casefold())
        known = shorten(", ".join(self._treatments), 200)
        raise _Invalid(f"treatment {name!r} is unknown; the treatments are {known}")


def _text(field: str, given: str | float) -> str:
    """The one spelling of an identifier: 42, 42.0 and "42" are the same."""
    # A float past 2**53 has lost digits, and could merge two subjects.
    if isinstance(given, float) and given.is_integer() and abs(given) < 2**53:
        given = int(given)
    if isinstance(given, float) or len(text := str(given)) > MAX_ID_LENGTH or text.isspace():
        raise _Invalid(f"{field} must be {_EXPECTED[field]}")
    return text


def _check_depth(body: bytes) -> None:
    depth = 0
    for token in _STRING_OR_BRACKET.findall(body):
        depth += (token in b"[{") - (token in b"]}")
        if depth > MAX_DEPTH:
            raise _Invalid(f"the event is nested over {MAX_DEPTH} deep")


def _explain(error: ValidationError, topic: str, body: bytes) -> str:
    """Our own words, since pydantic's change between its releases."""
    first = error.errors(include_url=False, include_context=False)[0]
    field = next((str(part) for part in first["loc"] if part in _EXPECTED or part == "type"), None)
    if first["type"] == "json_invalid":
        return _explain_syntax(body)
    if first["type"] == "missing":
        return f"{field} is missing"
    if field == "type" or first["type"].startswith("union_tag"):
        return f"type must be {_TYPES[topic]}"
    if field is None:
        return "the event must be a JSON object"
    return f"{field} must be {_EXPECTED[field]}, not {shorten(repr(first['input']), 60)}"


def _explain_syntax(body: bytes) -> str:
    try:
        text = body.decode("utf-8-sig").strip()
    except UnicodeDecodeError as error:
        return f"the event is not UTF-8, at byte {error.start + 1}: save or send it as UTF-8"
    return (
        "the event is not valid JSON: it must be one whole object" if text else "the event is empty"
    )
