"""The options of the commands that read a table."""

import csv
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from stream_alloc.errors import UserError

if TYPE_CHECKING:
    from stream_alloc.backtest.layout import TrialColumns
    from stream_alloc.files.shaping import CellTest, Shaping
    from stream_alloc.files.tables import Hints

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
AsIs = Annotated[bool, typer.Option("--as-is", help="Go on even if the table's shape looks wrong.")]

Command = Callable[..., None]


def column_option(help: str) -> Any:
    return typer.Option(metavar="COLUMN", help=help)


@dataclass(frozen=True)
class TrialOptions:
    """The options that say how to read the table of a finished trial."""

    missing: MissingCodes = None
    recode: Recoding = None
    missing_in: MissingIn = None
    where: Where = None
    time: Annotated[str | None, column_option("Take the rows in this column's order.")] = None
    as_is: AsIs = False
    subject: Annotated[
        str | None, column_option("The column of subjects' ids. [default: a guess]")
    ] = None
    combine: Annotated[
        Literal["mean", "sum", "max", "min", "first", "last", "count"] | None,
        typer.Option(help="Make one outcome of each subject's rows."),
    ] = None
    count: Annotated[str | None, column_option("How many subjects had each row's outcome.")] = None
    out_of: Annotated[
        str | None, column_option("The subjects, of whom the outcome counts the successes.")
    ] = None
    encoding: Encoding = None
    sheet: Sheet = None
    decimal: DecimalMark = None

    def layout(self, treatment: str, outcome: str) -> "TrialColumns":
        from stream_alloc.backtest.layout import RowUnits, TrialColumns

        return TrialColumns(
            treatment,
            outcome,
            *outcome_codes(self.missing, self.recode),
            shaping=shaping(self.where, self.missing_in, self.time, self.as_is),
            units=RowUnits(self.subject, self.combine, self.count, self.out_of),
        )

    def hints(self) -> "Hints":
        from stream_alloc.files.tables import Hints

        return Hints(self.encoding, self.sheet, self.decimal)


def with_options(group: Callable[..., object]) -> Callable[[Command], Command]:
    """Give a command an option for each field of `group`, and pass them to it as `options`."""
    fields = inspect.signature(group).parameters
    added = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in fields.values()]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_group(**given: Any) -> None:
            options = group(**{name: given.pop(name) for name in fields})
            command(**given, options=options)

        signature = inspect.signature(command)
        own = [each for each in signature.parameters.values() if each.name != "options"]
        with_group.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        return with_group

    return decorate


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
