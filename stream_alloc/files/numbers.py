"""A column's numbers, with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Collection

from stream_alloc.experiment.reading import shorten
from stream_alloc.files.encodings import fold
from stream_alloc.files.header import Cell
from stream_alloc.files.tables import Table

# What R, pandas, Stata, SAS, SQL and spreadsheets write where there is no number.
_BLANKS = frozenset(("", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "."))
_MARKS = {"point": ".", "comma": ","}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '’])(\d{{3}}(?P=gap))*\d{{3}})"
        rf"([{mark}]\d*)?(e[+-]?\d{{1,4}})?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}


def read_numbers(
    table: Table, column: str, codes: Collection[str] = ()
) -> list[float | str | None]:
    """Read a column as numbers, with None for a blank.

    A cell that is no number, or is one of `codes`, stays as text.
    """
    cells = table.columns[column]
    texts = [cell for cell in dict.fromkeys(cells) if isinstance(cell, str)]
    mark = _decimal_mark(table, column, [text for text in texts if text not in codes])
    read: dict[Cell, float | str | None] = {}
    for text in texts:
        if text in codes:
            read[text] = text
        elif (number := parse_number(text, mark)) is not None:
            read[text] = number
        else:
            read[text] = None if is_blank(text) else text
    return [read[cell] if isinstance(cell, str) else _stored(cell) for cell in cells]


def is_blank(text: str) -> bool:
    return fold(text) in _BLANKS


def parse_number(text: str, mark: str = ".") -> float | None:
    """Read a number whose decimal mark is `mark`, or return None if the text is no number.

    Thousands may be set apart, and true and false are 1 and 0.
    """
    if not text.isascii():
        # Only spaces and full-width forms: in general NFKC would turn 10² into 102.
        text = re.sub(r"[\s\uff01-\uff5e]", lambda m: unicodedata.normalize("NFKC", m[0]), text)
        text = text.replace("−", "-")
    if text.lower() in ("true", "false"):
        return 1.0 if text.lower() == "true" else 0.0
    match = _PATTERNS[mark].fullmatch(text) if len(text) < 400 else None
    if not match:
        return None
    number = float(text.replace(match["gap"] or " ", "").replace(mark, "."))
    return number if math.isfinite(number) else None


def _stored(number: float) -> float | str:
    return float(number) if math.isfinite(number) else str(number)


def _decimal_mark(table: Table, column: str, texts: list[str]) -> str:
    """Work out whether a column's decimal mark is a point or a comma.

    A cell such as 12,5 or 0.125 settles how 1,234 and 1.234 are read in its column.
    """
    if table.hints.decimal:
        return _MARKS[table.hints.decimal]
    settled: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for text in texts:
        point, comma = parse_number(text, "."), parse_number(text, ",")
        if point is None and comma is not None:
            settled.setdefault(",", text)
        elif comma is None and point is not None:
            settled.setdefault(".", text)
        elif point != comma:
            doubtful.setdefault("," if "," in text else ".", text)
    cells, advice = table.columns[column], "give --decimal point or --decimal comma"
    if len(settled) == 2:
        first, second = settled.values()
        raise table.error(
            cells.index(second),
            f"{column} is {shorten(second)}, but row {table.rows[cells.index(first)]:,} has "
            f"{shorten(first)}, with the other decimal mark; mend one, or {advice}",
        )
    if settled:
        return next(iter(settled))
    usual = "," if table.separator == ";" else "."
    for mark, text in doubtful.items():
        if mark != usual:
            message = (
                f"in {column}, the {mark!r} of {shorten(text)} could mark decimals or thousands"
            )
            raise table.error(cells.index(text), f"{message}; {advice}")
    return usual
