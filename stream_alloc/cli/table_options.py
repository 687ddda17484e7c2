"""The options of the commands that read a table."""

import csv
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from stream_alloc.errors import UserError

if TYPE_CHECKING:
    from stream_alloc.files.shaping import CellTest, Shaping

Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The table's code page, such as cp1252.")
]
Sheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which sheet, zipped file or data set.")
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
MissingIn = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN=CODE,...", help="Codes to read as empty in a covariate."),
]
Where = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN=VALUE,...", help="Use only these rows, or with != the others."),
]
TimeColumn = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Take the rows in this column's order.")
]
AsIs = Annotated[bool, typer.Option("--as-is", help="Go on even if the table's shape looks wrong.")]

# For a finished trial whose rows are not subjects.
IdColumn = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="The column of subjects' ids. [default: a guess]"),
]
Combine = Annotated[
    Literal["mean", "sum", "max", "min", "first", "last", "count"] | None,
    typer.Option(help="Make one outcome of each subject's rows."),
]
CountColumn = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="How many subjects had each row's outcome.")
]
OutOfColumn = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="The subjects, of whom the outcome counts the successes."),
]


def shaping(
    where: list[str] | None, missing_in: list[str] | None, time: str | None, as_is: bool
) -> "Shaping":
    from stream_alloc.files.shaping import Shaping

    rows = [_cell_test("--where", each) for each in where or ()]
    return Shaping(
        rows, [_cell_test("--missing-in", each) for each in missing_in or ()], time, as_is
    )


def _cell_test(option: str, text: str) -> "CellTest":
    from stream_alloc.files.shaping import CellTest

    column, equals, values = text.partition("=")
    if not equals or not (name := column.removesuffix("!").strip()):
        raise UserError(f"{option}: {text!r} is not COLUMN=VALUE, as in visit=12")
    # A value that holds a comma is put in quotation marks, as in a CSV file.
    listed = [each.strip() for each in next(csv.reader(values.splitlines()), None) or [""]]
    return CellTest(name, listed, is_negated=column.endswith("!"))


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
