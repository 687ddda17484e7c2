"""The options of the commands that read a table."""

from collections.abc import Sequence
from typing import Annotated, Literal

import typer

from stream_alloc.errors import UserError

Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The table's code page, such as cp1252.")
]
Sheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which sheet, zipped file or R data frame.")
]
DecimalMark = Annotated[
    Literal["point", "comma"] | None, typer.Option(help="The table's decimal mark.")
]
MissingCodes = Annotated[
    list[str] | None,
    typer.Option("--missing", metavar="CODE,...", help="Outcomes that will never be known."),
]
Recoding = Annotated[
    list[str] | None,
    typer.Option(
        "--recode", metavar="OLD=NEW,...", help="The number that each outcome stands for."
    ),
]


def outcome_codes(
    missing: list[str] | None, recode: list[str] | None
) -> tuple[list[str], dict[str, float]]:
    """Read --missing and --recode: the codes for "unknown", and the number for each other code."""
    codes = _items(missing)
    return codes, named_numbers("--recode", recode, "OLD=NUMBER, as in dead=0,alive=1", codes)


def named_numbers(
    option: str, lists: list[str] | None, form: str, taken: Sequence[str] = ()
) -> dict[str, float]:
    """Read an option such as a=1,b=2. A name may come only once, and not from those `taken`."""
    from stream_alloc.experiment.covariates import level_key
    from stream_alloc.files.numbers import parse_number

    numbers, seen = {}, set(map(level_key, taken))
    for item in _items(lists):
        name, _, text = (part.strip() for part in item.rpartition("="))
        if not name or (number := parse_number(text)) is None:
            raise UserError(f"{option}: {item!r} is not {form}")
        if level_key(name) in seen:
            raise UserError(f"{option}: {name!r} is given two meanings")
        seen.add(level_key(name))
        numbers[name] = number
    return numbers


def _items(lists: list[str] | None) -> list[str]:
    return [item.strip() for each in lists or () for item in each.split(",") if item.strip()]
