"""One reader for tables as people save them: text, xlsx, Parquet, Stata, SPSS, SAS and R."""

import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Literal, NamedTuple

from stream_alloc.errors import UserError
from stream_alloc.files.archives import check_unpacked_size, unpack
from stream_alloc.files.cells import UnsavedFormula
from stream_alloc.files.delimited import MAX_ROW_LENGTH, long_row, read_delimited
from stream_alloc.files.encodings import fold, open_text
from stream_alloc.files.formats import Format, reading
from stream_alloc.files.header import SEARCHED_ROWS, Cell, Header, Row, Wanted, read_by_column
from stream_alloc.files.parquet import read_parquet
from stream_alloc.files.r_data import read_r
from stream_alloc.files.readstat import READERS, read_statistical
from stream_alloc.files.roles import Role, words_of

MAX_BYTES = 512 * 2**20
MAX_ROWS = 5_000_000

_CHUNK_BYTES = 4 * MAX_ROW_LENGTH  # a character takes at most four
_LONGEST_CLUE = 100  # characters, in a column that was read only for its name
_TOTALS = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_MOST_EXTRA_HEADERS = 3
_QUALTRICS_MARKS = ('{"ImportId":', "{'ImportId':")
_UNIT = re.compile(r"|-+|\(.*\)|\[.*\]")


class Hints(NamedTuple):
    """What a user says of a file that does not say it itself."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal["point", "comma"] | None = None


class ColumnSource(NamedTuple):
    """A table that has no file, such as a data frame."""

    name: str  # what messages call it
    columns: Sequence[str]
    read: Callable[[list[str]], Iterable[list[Cell]]]  # gives the cells of these columns


@dataclass
class Notes:
    """The rows that were not read as they stand, by what was done and why."""

    rows: dict[str, list[int]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # about the whole table
    _examples: dict[str, str] = field(default_factory=dict)

    def add(self, what: str, row: int, example: str = "") -> None:
        self.rows.setdefault(what, []).append(row)
        self._examples.setdefault(what, f": {example}" if example else "")

    def line(self, what: str) -> str:
        """One note in words, such as "3 rows skipped as empty (first at row 7)"."""
        rows, example = self.rows[what], self._examples[what]
        if len(rows) == 1:
            return f"1 row {what} (row {rows[0]:,}{example})"
        return f"{len(rows):,} rows {what} (first at row {rows[0]:,}{example})"

    def lines(self) -> list[str]:
        return [*map(self.line, self.rows), *self.remarks]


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
    asked: list[str]  # the columns that were wanted by name

    def like(self, role: Role) -> list[str]:
        """The columns whose names suggest this role, of those that were not asked for."""
        return [name for name in self.columns if name not in self.asked and role.fits(name)]

    def keep(self, indices: Sequence[int]) -> None:
        """Keep only these rows, in this order."""
        self.rows = [self.rows[index] for index in indices]
        for name, cells in self.columns.items():
            self.columns[name] = [cells[index] for index in indices]

    def error(self, index: int, message: str) -> UserError:
        return UserError(f"{self.name}: row {self.rows[index]:,}: {message}")


def read_table(origin: Path | ColumnSource, wanted: Wanted, hints: Hints) -> Table:
    """Read a file, or standard input for "-". Its content gives its format, not its name."""
    if isinstance(origin, ColumnSource):
        name = origin.name
    else:
        name = "standard input" if str(origin) == "-" else str(origin)
    try:
        if isinstance(origin, ColumnSource):
            header, rows = read_by_column(origin.columns, wanted, origin.read)
            table = Table(name, header.names, [], {}, Notes(), hints, None, None, header.found)
            return _with_rows(table, header, rows, wanted)
        with _seekable(origin) as source:
            if source.seek(0, io.SEEK_END) > MAX_BYTES:
                raise UserError(f"it is over the limit of {MAX_BYTES // 2**20} MiB")
            source.seek(0)
            return _parse(name, origin, source, wanted, hints)
    except OSError as error:
        raise UserError(f"cannot read {name}: {error.strerror}") from None
    except UserError as error:
        raise UserError(f"{name}: {error}") from None


def _seekable(path: Path) -> IO[bytes]:
    """Open a file so that it can be read more than once, which a pipe does not allow."""
    if str(path) == "-":
        return io.BytesIO(sys.stdin.buffer.read(MAX_BYTES + 1))
    if path.is_file():
        return path.open("rb")
    with path.open("rb") as pipe:
        return io.BytesIO(pipe.read(MAX_BYTES + 1))


def _parse(name: str, path: Path, source: IO[bytes], wanted: Wanted, hints: Hints) -> Table:
    file, kind, sheet, packing = unpack(source, hints.sheet, MAX_BYTES)
    separator = certain = None
    if kind is Format.ZIP:
        from stream_alloc.files.workbooks import read_workbook  # its library is slow to load

        header, rows = read_workbook(file.read(), wanted, sheet)
    elif kind is Format.PARQUET:
        header, rows = read_parquet(file.read(), wanted, MAX_ROWS)
    elif kind is Format.R:
        header, rows = read_r(file.read(), wanted, sheet, hints.encoding, MAX_ROWS)
    elif kind in READERS:
        raw = file.read()
        header, rows = read_statistical(raw, kind, path, wanted, sheet, hints.encoding, MAX_ROWS)
    else:
        with reading(packing.value):
            _check_limits(file)
        text, certain = open_text(file, hints.encoding, [*wanted.columns, *wanted.words])
        header, rows, separator = read_delimited(text, wanted)
    table = Table(name, header.names, [], {}, Notes(), hints, separator, certain, header.found)
    return _with_rows(table, header, rows, wanted)


def _with_rows(table: Table, header: Header, rows: Iterator[Row], wanted: Wanted) -> Table:
    _fill(table, header, rows, wanted)
    if extra := _extra_header_rows(table, wanted):
        for row in table.rows[:extra]:
            table.notes.add("skipped as part of the header", row)
        table.keep(range(extra, len(table.rows)))
    if not table.rows:
        raise UserError(f"there are no rows below the header, which is row {header.row}")
    return table


def _check_limits(file: IO[bytes]) -> None:
    """Refuse text that is too large or has too many rows, without the wait to read those rows."""
    size = rows = 0
    while chunk := file.read(_CHUNK_BYTES):
        ends = max(chunk.count(b"\n"), chunk.count(b"\r") - chunk.count(b"\r\r\n"))
        if not ends and len(chunk) == _CHUNK_BYTES:
            raise long_row(rows + 1)
        size, rows = size + len(chunk), rows + ends
        check_unpacked_size(size, MAX_BYTES)
        if rows > MAX_ROWS + SEARCHED_ROWS:
            raise UserError(f"it has more than {MAX_ROWS:,} rows")
    file.seek(0)


def _extra_header_rows(table: Table, wanted: Wanted) -> int:
    """Count the first rows that only describe the columns, as in a survey's export."""
    known, count = set(map(fold, wanted.words)), 0
    for index in range(min(_MOST_EXTRA_HEADERS, len(table.rows)) if wanted.required else 0):
        cells = [table.columns[column][index] for column in wanted.required]
        key, first = wanted.required[0], str(cells[0])
        # "Response ID" under ResponseId is a label, but a column Treatment may hold "treatment".
        is_label = (
            words_of(first).replace(" ", "") == words_of(key).replace(" ", "")
            and fold(first) not in known
            and table.columns[key].count(first) == 1
            and not any(_NUMBER.fullmatch(str(cell)) for cell in cells)
        )
        if is_label or first.startswith(_QUALTRICS_MARKS):
            count = index + 1
    return count


def _may_be_totals(first: Cell, wanted: Wanted) -> bool:
    """Whether a row's first cell is a word such as "Total" that the experiment does not use."""
    if not isinstance(first, str) or not _TOTALS.fullmatch(first):
        return False
    return fold(first) not in map(fold, wanted.words)


def _fill(table: Table, header: Header, rows: Iterator[Row], wanted: Wanted) -> None:
    """Put the rows into the table, skipping with a note those that hold no data."""
    places = {column: header.position(column) for column in wanted.chosen(header)}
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
            if _may_be_totals(first, wanted):
                labelled.append(number)
            table.rows.append(number)
            for column, place in list(places.items()):
                cell = cells[place] if place < len(cells) else ""
                table.columns[column].append(cell)
                if column in header.found:
                    if isinstance(cell, UnsavedFormula):
                        raise UserError(
                            f"row {number:,}: {column} is a formula with no saved value, in cell "
                            f"{cell}; open the workbook in a spreadsheet program, and save it again"
                        )
                elif not wanted.takes_all and len(str(cell)) > _LONGEST_CLUE:
                    del places[column], table.columns[column]  # free text would only take memory
    if labelled and labelled == table.rows[-1:]:
        notes.add("skipped as the totals", table.rows.pop())
        for column_cells in table.columns.values():
            column_cells.pop()
