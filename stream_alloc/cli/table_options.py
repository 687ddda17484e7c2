"""The options of the commands that read a table."""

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
    from stream_alloc.experiment.covariates import level_key
    from stream_alloc.files.numbers import parse_number

    codes, numbers = _items(missing), {}
    seen = set(map(level_key, codes))
    for item in _items(recode):
        old, _, new = (part.strip() for part in item.rpartition("="))
        if not old or (number := parse_number(new)) is None:
            raise UserError(f"--recode: {item!r} is not OLD=NUMBER, as in dead=0,alive=1")
        if level_key(old) in seen:
            raise UserError(f"--recode: {old!r} is given two meanings")
        seen.add(level_key(old))
        numbers[old] = number
    return codes, numbers


def _items(lists: list[str] | None) -> list[str]:
    return [item.strip() for each in lists or () for item in each.split(",") if item.strip()]
