"""Small pieces of sentences: plurals, lists of names, and a treatment's state."""

from collections.abc import Sequence
from typing import Literal

from stream_alloc.events import TreatmentStatus


def plural(count: int, noun: str) -> str:
    if count == 1:
        return f"1 {noun}"
    ending = "es" if noun.endswith("ch") else "s"
    return f"{count:,} {noun}{ending}"


def quoted(names: Sequence[str]) -> str:
    *others, last = (f"“{name}”" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def state_of(treatment: TreatmentStatus) -> Literal["active", "withdrawn", "eliminated"]:
    if treatment["active"]:
        return "active"
    return "withdrawn" if treatment["withdrawn"] else "eliminated"


def state_in_words(treatment: TreatmentStatus) -> str:
    """Name a treatment's state for a table.

    A treatment has "returned" if it came back because the one that beat it was withdrawn.
    """
    state = state_of(treatment)
    if not treatment.get("returned"):
        return state
    return "returned" if state == "active" else f"returned, then {state}"
