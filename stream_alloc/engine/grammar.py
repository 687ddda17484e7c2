"""Which events each topic takes in a format, and the words for why one does not fit."""

from collections.abc import Iterable, Mapping
from functools import reduce
from operator import or_
from typing import Annotated, Any

from pydantic import Field, TypeAdapter
from pydantic_core import ErrorDetails

from stream_alloc.engine.rejections import shorten
from stream_alloc.events import MAX_ID_LENGTH, MAX_REASON_LENGTH
from stream_alloc.inputs.kinds import ANY_TOPIC, kinds_on

_IDENTIFIER = f"text or a whole number, of 1 to {MAX_ID_LENGTH} characters"
EXPECTED = {
    "subject": _IDENTIFIER,
    "id": _IDENTIFIER,
    "treatment": "the name of a treatment",
    "covariates": "an object",
    "value": "a finite number, true, false or null",
    "reason": f"text of at most {MAX_REASON_LENGTH} characters",
}


class Grammar:
    """Holds a validator for each topic, and explains its errors.

    `shapes` gives the type of each topic's events, and `expected` says what each field must hold.
    """

    def __init__(self, format: int, shapes: Mapping[str, Any], expected: Mapping[str, str]) -> None:
        self._format = format
        self.validators = {topic: TypeAdapter(shape).validator for topic, shape in shapes.items()}
        self.expected = expected
        self.kinds = frozenset(kinds_on(ANY_TOPIC, format))

    def explain(self, error: ErrorDetails, topic: str, body: bytes) -> str:
        """Put a validation error in our own words, since pydantic's change between its releases."""
        fields = [*self.expected, "type"]
        field = next((str(part) for part in error["loc"] if part in fields), None)
        if error["type"] == "json_invalid":
            return _explain_syntax(body)
        if error["type"] == "missing":
            inner = error["loc"][-1]
            is_nested = field == "rules" and inner != field
            return (
                f"{inner} is missing from one of the rules" if is_nested else f"{field} is missing"
            )
        if field == "type" or error["type"].startswith("union_tag"):
            return f"type must be {self._types_on(topic)}"
        if field is None:
            return "the event must be a JSON object"
        return f"{field} must be {self.expected[field]}, not {shorten(repr(error['input']), 60)}"

    def _types_on(self, topic: str) -> str:
        kinds = kinds_on(topic, self._format)
        *others, last = [name for name, kind in kinds.items() if not kind.is_internal]
        listed = f"{', '.join(others)} or {last}" if others else last
        return listed if topic == ANY_TOPIC else f"{listed} on this topic"


def one_by_type(shapes: Iterable[Any]) -> Any:
    """Join shapes into a union, in which an event's `type` says which one it must fit."""
    return Annotated[reduce(or_, shapes), Field(discriminator="type")]


def _explain_syntax(body: bytes) -> str:
    try:
        text = body.decode("utf-8-sig").strip()
    except UnicodeDecodeError as error:
        return f"the event is not UTF-8, at byte {error.start + 1}: save or send it as UTF-8"
    if not text:
        return "the event is empty"
    return "the event is not valid JSON: it must be one whole object"
