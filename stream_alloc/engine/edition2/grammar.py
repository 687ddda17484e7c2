"""The events as edition 2 reads them, with the fields that it looks for in order to refuse them."""

from functools import cache, reduce
from operator import or_
from types import new_class
from typing import Annotated, Any, NotRequired

from pydantic import ConfigDict, Discriminator, Tag
from typing_extensions import TypedDict

from stream_alloc import events
from stream_alloc.engine.grammar import EXPECTED, Grammar, one_by_type
from stream_alloc.inputs.kinds import ANY_TOPIC, KINDS, kinds_on
from stream_alloc.inputs.readings import InputReading
from stream_alloc.inputs.wrappers import Unflattened, Unwrapped

_EXPECTED = {
    **EXPECTED,
    "allowed": "a list of one or more treatments",
    "forced": "the name of a treatment",
    "experiment": "an object with the keys of an experiment file",
    "restart": "true or false",
    "roll_out": "true or false",
    "everyone": "true or false",
    "rules": 'a list such as [{"conditions": [{"covariate": "sex", "parts": ["sex=male"]}], '
    '"treatment": "a"}, {"conditions": [], "treatment": "b"}]',
    "format": "a whole number",
    **dict.fromkeys(
        events.ModelEvent.__annotations__.keys() - {"type"}, "as the learner writes it"
    ),
}


# A sender who gives one of these fields expects it to count, so it is not ignored like others.
class _StatedTreatment(TypedDict):
    """The field with which an arrival might try to choose its treatment."""

    treatment: NotRequired[Any]


class _Scope(TypedDict):
    """The fields with which a control event might try to apply to only some subjects."""

    subject: NotRequired[Any]
    bin: NotRequired[Any]
    covariates: NotRequired[Any]


class _UnreadId(TypedDict):
    """The id of an exclusion, which format 2 passes over whatever it holds."""

    id: NotRequired[Any]


class _OptionalValue(TypedDict):
    """The value of a correction, which one that has `covariates` may leave out."""

    value: NotRequired[events.Value]


@cache
def edition2_grammar(format: int, reading: InputReading) -> Grammar:
    def shapes_on(topic: str) -> dict[str, Any]:
        return {name: _shape(name, format, reading) for name in kinds_on(topic, format)}

    reports = [Annotated[shape, Tag(name)] for name, shape in shapes_on("outcomes").items()]
    shapes = {
        "arrivals": _shape("arrival", format, reading),
        "outcomes": Annotated[reduce(or_, reports), Discriminator(_type_or_outcome)],
        "control": one_by_type(shapes_on("control").values()),
        ANY_TOPIC: one_by_type(shapes_on(ANY_TOPIC).values()),
    }
    return Grammar(format, shapes, _EXPECTED)


@cache
def _shape(name: str, format: int, reading: InputReading) -> Any:
    """Add to a kind's public shape the fields that must not be passed over."""
    kind = KINDS[name]
    bases = [kind.shape, Unflattened if reading.reads_envelopes else Unwrapped]
    if name == "arrival":
        bases.append(_StatedTreatment)
    elif name == "correction" and format > 2:
        bases.append(_OptionalValue)
    elif name == "exclude" and format == 2:
        bases.append(_UnreadId)
    elif kind.topic == "control" and name != "boundary" and not kind.is_internal:
        bases.append(_Scope)
    shape: Any = new_class(kind.shape.__name__, tuple(bases))
    if format > 2 and name in ("arrival", "outcome", "correction"):  # to tell of unread fields
        shape.__pydantic_config__ = ConfigDict(extra="allow")
    return shape


def _type_or_outcome(event: Any) -> Any:
    return event.get("type", "outcome") if isinstance(event, dict) else "outcome"
