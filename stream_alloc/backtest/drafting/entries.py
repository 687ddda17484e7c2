"""The lines of a draft, and round numbers to put in them."""

import json
import math
import textwrap
from typing import NamedTuple

Value = bool | str | float | list[str] | list[float]

_WIDTH, _COMMENT_COLUMN = 100, 34


class DraftEntry(NamedTuple):
    """A key of the file, with the reason for its value."""

    key: str
    value: Value
    comment: str = ""

    def lines(self) -> list[str]:
        setting = f"{self.key} = {literal(self.value)}"
        beside = f"{setting:<{_COMMENT_COLUMN}} # {_inert(self.comment)}"
        if self.comment and len(beside) <= _WIDTH:
            return [beside]
        return [*comment(self.comment), setting]


def comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(_inert(text), _WIDTH - 2)]


def literal(value: Value) -> str:
    """Write a value as TOML."""
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return json.dumps(value, ensure_ascii=False)


def round_within(value: float, slack: float) -> float:
    """The roundest number that is no further than `slack` from `value`."""
    if not slack > 0:
        return value
    power = math.ceil(math.log10(max(abs(value), slack))) + 1
    while True:
        for step in (5, 1):
            near = float(f"{step * round(value / (step * 10.0**power))}e{power}")
            if abs(near - value) <= slack or abs(value) > 1e16 * 10.0**power:
                return near
        power -= 1


def _inert(text: str) -> str:
    """Replace unprintable characters, so that a line break in a name cannot end its comment."""
    return "".join(character if character.isprintable() else " " for character in text)
