"""Says who gets what under a `ship`, in the same words for the advice and for the event."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from stream_alloc.presentation.labels import label_parts
from stream_alloc.presentation.words import quoted

_LISTED_PARTS = 6


class Allotment(NamedTuple):
    """Some subjects, in words, and the treatment that they get."""

    who: str
    treatment: str


def who_gets_what(ship: Mapping[str, Any]) -> list[Allotment]:
    """List what a ship's `treatment` or `rules` give out. The first line that fits decides."""
    rules = ship.get("rules") or [{"conditions": [], "treatment": ship["treatment"]}]
    the_rest = "everyone else" if len(rules) > 1 else "everyone"
    return [Allotment(_who(rule["conditions"]) or the_rest, rule["treatment"]) for rule in rules]


def in_a_line(ship: Mapping[str, Any]) -> str:
    """Say the same as part of a sentence.

    >>> in_a_line({"treatment": "new"})
    '“new” for everyone'
    """
    return "; ".join(f"{quoted([treatment])} for {who}" for who, treatment in who_gets_what(ship))


def _who(conditions: Sequence[Mapping[str, Any]]) -> str:
    is_joined = len(conditions) > 1
    return " and ".join(_any_of(each["parts"], is_joined=is_joined) for each in conditions)


def _any_of(parts: Sequence[str], *, is_joined: bool) -> str:
    if len(parts) > _LISTED_PARTS + 1:
        parts = [*parts[:_LISTED_PARTS], f"one of {len(parts) - _LISTED_PARTS:,} more"]
    text = " or ".join(parts)
    is_compound = len(parts) > 1 or len(label_parts(text)) > 1
    return f"({text})" if is_joined and is_compound else text
