"""Writing a file whole or not at all, and a table as CSV, xlsx or Parquet."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from stream_alloc.errors import UserError
from stream_alloc.experiment.covariates import NUMERAL

Columns = Mapping[str, type]  # each name, with str, int or float
Row = Sequence[str | float | None]
Rows = Iterable[Row]

MAX_SHEET_ROWS = 2**20 - 1
MAX_CELL_LENGTH = 32_767
_ROOMIER = "write CSV or Parquet"
_ROW_GROUP = 20_000
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def check_destination(path: Path, suffixes: Sequence[str]) -> None:
    """Refuse a path that cannot be written, before the work is done.

    Requiring the suffix keeps a slip from overwriting another kind of file.
    """
    if path.suffix.lower() not in suffixes:
        raise UserError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    if not os.path.isdir(path.parent):
        raise UserError(f"cannot write {path}: there is no folder {path.parent}")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a draft that takes the place of `path` only once it is written whole."""
    draft = path.with_name(f".stream-alloc-{os.getpid()}.part")
    try:
        file = draft.open("wb")
        try:
            with file:
                yield file
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None


def write_csv(file: BinaryIO, columns: Columns, rows: Rows) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_inert(cell) if type(cell) is str else cell for cell in row] for row in rows)
    text.detach()


def check_sheet_holds(rows: int) -> None:
    if rows > MAX_SHEET_ROWS:
        raise UserError(f"a sheet holds {MAX_SHEET_ROWS:,} rows at most; {_ROOMIER}")


def write_workbook(file: BinaryIO, columns: Columns, rows: Rows) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("subjects")

    def as_text(text: str) -> object:
        # XML cannot hold these characters, and this is how a workbook spells them.
        unwritable = r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)"
        text = re.sub(unwritable, lambda m: f"_x{ord(m[0]):04X}_", text)
        if len(text) > MAX_CELL_LENGTH:  # it would be cut short in silence
            raise UserError(f"a cell holds {MAX_CELL_LENGTH:,} characters at most; {_ROOMIER}")
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # not a formula, whatever it begins with
        return cell

    sheet.append(list(columns))
    try:
        for number, row in enumerate(rows, 1):
            check_sheet_holds(number)
            sheet.append([as_text(cell) if isinstance(cell, str) else cell for cell in row])
    except BaseException:
        sheet.close()
        raise
    book.save(file)


def write_parquet(file: BinaryIO, columns: Columns, rows: Rows) -> None:
    import pyarrow.parquet

    types = {str: pyarrow.string(), int: pyarrow.int64(), float: pyarrow.float64()}
    schema = pyarrow.schema([(name, types[kind]) for name, kind in columns.items()])
    rest = iter(rows)
    with pyarrow.parquet.ParquetWriter(file, schema) as writer:
        while some := list(islice(rest, _ROW_GROUP)):
            writer.write_table(pyarrow.table(list(zip(*some, strict=True)), schema=schema))


WRITERS: dict[str, Callable[[BinaryIO, Columns, Rows], None]] = {
    ".csv": write_csv,
    ".parquet": write_parquet,
    ".xlsx": write_workbook,
}


def _inert(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    Removing one leading apostrophe always restores the text.
    """
    risky = text.lstrip().startswith(_FORMULA_STARTS) and not NUMERAL.fullmatch(text)
    return f"'{text}" if risky or text.startswith(("'", "\t", "\r")) else text
