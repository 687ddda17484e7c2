"""One reader for tables as people save them: CSV, TSV, spaced text, xlsx and Parquet."""

import re
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from stream_alloc.errors import UserError
from stream_alloc.files.binary import read_parquet, read_workbook
from stream_alloc.files.delimited import read_delimited
from stream_alloc.files.encodings import decode, fold
from stream_alloc.files.header import SEARCHED_ROWS, Cell, Header, Row, Wanted

MAX_BYTES = 512 * 2**20
MAX_ROWS = 5_000_000

_WORKBOOK, _PARQUET = b"PK\x03\x04", b"PAR1"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or has a password; save it as a plain xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}
_TOTALS = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(r"|-+|\(.*\)|\[.*\]")


class Hints(NamedTuple):
    """What a user says of a file that does not say it itself."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal["point", "comma"] | None = None


@dataclass
class Notes:
    """The rows that were not read as they stand, by what was done and why."""

    rows: dict[str, list[int]] = field(default_factory=dict)
    _examples: dict[str, str] = field(default_factory=dict)

    def add(self, what: str, row: int, example: str = "") -> None:
        self.rows.setdefault(what, []).append(row)
        self._examples.setdefault(what, f": {example}" if example else "")

    def line(self, what: str) -> str:
        first, *others = self.rows[what]
        count = f"{len(others) + 1:,} rows" if others else "1 row"
        return f"{count} {what} ({'first at ' * bool(others)}row {first:,}{self._examples[what]})"

    def lines(self) -> list[str]:
        return list(map(self.line, self.rows))


@dataclass
class Table:
    """The wanted columns, under the names that they were asked for by."""

    name: str
    header: list[str]
    rows: list[int]  # each one's number in the file
    columns: dict[str, list[Cell]]
    notes: Notes
    hints: Hints
    separator: str | None
    certain: frozenset[str] | None  # as in `Text`

    def error(self, index: int, message: str) -> UserError:
        return UserError(f"{self.name}: row {self.rows[index]:,}: {message}")


def read_table(path: Path, wanted: Wanted, hints: Hints) -> Table:
    """Read a file, or standard input for "-". Its content gives its format, not its name."""
    piped = str(path) == "-"
    name = "standard input" if piped else str(path)
    try:
        with nullcontext(sys.stdin.buffer) if piped else path.open("rb") as file:
            too_large = not piped and path.stat().st_size > MAX_BYTES
            raw = b"" if too_large else file.read(MAX_BYTES + 1)
        if too_large or len(raw) > MAX_BYTES:
            raise UserError(f"it is over the limit of {MAX_BYTES // 2**20} MiB")
        return _parse(name, raw, wanted, hints)
    except OSError as error:
        raise UserError(f"cannot read {name}: {error.strerror}") from None
    except UserError as error:
        raise UserError(f"{name}: {error}") from None


def _parse(name: str, raw: bytes, wanted: Wanted, hints: Hints) -> Table:
    for mark, what in _OTHER_FORMATS.items():
        if raw.startswith(mark):
            raise UserError(f"it is {what}")
    separator = certain = None
    if raw.startswith(_WORKBOOK):
        header, rows = read_workbook(raw, wanted, hints.sheet)
    elif raw.startswith(_PARQUET):
        header, rows = read_parquet(raw, wanted, MAX_ROWS)
    elif raw.count(b"\n") > MAX_ROWS + SEARCHED_ROWS:  # without the wait to read them
        raise UserError(f"it has more than {MAX_ROWS:,} rows")
    else:
        text, certain = decode(raw, hints.encoding, [*wanted.columns, *wanted.words])
        header, rows, separator = read_delimited(text, wanted)
    table = Table(name, header.names, [], {}, Notes(), hints, separator, certain)
    _fill(table, header, rows, wanted)
    if not table.rows:
        raise UserError(f"there are no rows below the header, which is row {header.row}")
    return table


def _fill(table: Table, header: Header, rows: Iterator[Row], wanted: Wanted) -> None:
    places = {column: header.position(column) for column in header.found}
    table.columns = {column: [] for column in places}
    width, notes = len(header.names), table.notes
    empty: list[int] = []
    labelled: list[int] = []  # rows that begin with a word such as "Total"
    for number, cells in rows:
        first = next((cell for cell in cells if cell != ""), None)
        if first is None:
            empty.append(number)
            continue
        for row in empty:  # those at the very end are not rows of the table
            notes.add("skipped as empty", row)
        empty.clear()
        if cells == header.names:
            notes.add("skipped as a repeat of the header", number)
        elif not table.rows and all(_UNIT.fullmatch(str(cell)) for cell in cells):
            notes.add("skipped as the units of the columns", number)
        elif len(table.rows) == MAX_ROWS:
            raise UserError(f"it has more than {MAX_ROWS:,} rows")
        else:
            if len(cells) < width and table.separator:
                notes.add("shorter than the header, with the last cells taken as empty", number)
            if isinstance(first, str) and _TOTALS.fullmatch(first):
                labelled += [number] if fold(first) not in map(fold, wanted.words) else []
            table.rows.append(number)
            for column, place in places.items():
                table.columns[column].append(cells[place] if place < len(cells) else "")
    if labelled and labelled == table.rows[-1:]:
        notes.add("skipped as the totals", table.rows.pop())
        for column_cells in table.columns.values():
            column_cells.pop()
