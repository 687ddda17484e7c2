"""Rows of an xlsx workbook or a Parquet file."""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from stream_alloc.errors import UserError
from stream_alloc.experiment.reading import shorten, unknown
from stream_alloc.files.encodings import fold
from stream_alloc.files.formats import MAX_UNPACKED_BYTES, Format, as_cell, reading
from stream_alloc.files.header import Cell, Header, Row, Wanted, read_by_column

_EXCEL_DIGITS = 15


def read_workbook(raw: bytes, wanted: Wanted, name: str | None) -> tuple[Header, Iterator[Row]]:
    """The header and the rows of the named sheet, or of the only one with the wanted columns."""
    import openpyxl

    with reading("an xlsx workbook"):
        unpacked = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise UserError(f"it unpacks to more than {MAX_UNPACKED_BYTES // 2**30} GiB")
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    if name is None:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        sheets = [sheet for sheet in book.worksheets if fold(sheet.title) == fold(name)]
    if not sheets:
        raise UserError(unknown("sheet", name or "", book.sheetnames))
    headers = {sheet: wanted.likeliest_header(_sheet_rows(sheet)) for sheet in sheets}
    suitable = [sheet.title for sheet in sheets if wanted.is_met(headers[sheet])]
    if len(suitable) > 1:
        raise UserError(f"the sheets {shorten(suitable)} all have the columns; choose with --sheet")
    sheet = max(sheets, key=lambda each: (each.title in suitable, headers[each].fit))
    wanted.check(headers[sheet])
    return headers[sheet], islice(_sheet_rows(sheet), headers[sheet].row, None)


def read_parquet(raw: bytes, wanted: Wanted, most_rows: int) -> tuple[Header, Iterator[Row]]:
    """The header and the rows of a Parquet file, of which only the wanted columns are read."""
    import pyarrow.parquet

    with reading(Format.PARQUET.value):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows > most_rows:
            raise UserError(f"it has more than {most_rows:,} rows")
        return read_by_column(
            file.schema_arrow.names,
            wanted,
            lambda used: map(_column_cells, file.read(used).columns),
        )


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state too few rows, and the rest would be lost
    rows = enumerate(sheet.iter_rows(), 1)
    while True:
        with reading("an xlsx workbook"):
            some = [(number, list(map(_sheet_cell, row))) for number, row in islice(rows, 100)]
        if not some:
            return
        yield from some


def _sheet_cell(cell: Any) -> Cell:
    value = cell.value
    if type(value) not in (int, float):
        return as_cell(value)
    if abs(value) >= 10**_EXCEL_DIGITS:
        return f"{value:.16e}"  # as a number it is the same, and as a subject it is refused
    if value == int(value) and re.fullmatch("00+", cell.number_format):
        return f"{int(value):0{len(cell.number_format)}}"  # 7, shown as 007
    return as_cell(value)


def _column_cells(column: Any) -> list[Cell]:
    values = column.to_pylist()
    if str(column.type) == "float":  # 0.7 in 32 bits would fall below a cut at 0.7
        texts = column.cast("string").to_pylist()
        values = [None if text is None else float(text) for text in texts]
    return list(map(as_cell, values))
