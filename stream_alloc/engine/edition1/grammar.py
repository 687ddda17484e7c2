"""The events as edition 1 reads them. It ignores the fields that only edition 2 has."""

from functools import cache
from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from stream_alloc.engine.grammar import EXPECTED, Grammar, one_by_type
from stream_alloc.events import Identifier, Value
from stream_alloc.inputs.kinds import ANY_TOPIC, kinds_on


class _Edition1Arrival(TypedDict):
    """An arrival, with no `allowed` or `forced`."""

    type: NotRequired[Literal["arrival"]]
    subject: Identifier
    covariates: NotRequired[dict[str, Any] | None]


class _Edition1Outcome(TypedDict):
    """An outcome, with no `id`."""

    type: NotRequired[Literal["outcome"]]
    subject: Identifier
    value: Value


@cache
def edition1_grammar(format: int) -> Grammar:
    controls = [kind.shape for kind in kinds_on("control", format).values()]
    shapes = {
        "arrivals": _Edition1Arrival,
        "outcomes": _Edition1Outcome,
        "control": one_by_type(controls),
        ANY_TOPIC: one_by_type([_Edition1Arrival, _Edition1Outcome, *controls]),
    }
    return Grammar(format, shapes, EXPECTED)
