"""Rows of an xlsx workbook."""

import io
import re
import zipfile
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any
from xml.etree.ElementTree import iterparse

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.utils import coordinate_to_tuple

from stream_alloc.errors import UserError
from stream_alloc.files.cells import FormattedNumber, RespeltText, UnsavedFormula
from stream_alloc.files.formats import MAX_UNPACKED_BYTES, as_cell, reading
from stream_alloc.files.header import Cell, Header, Row, Wanted

MAX_SHEET_ROWS = 2**20
_KIND = "an xlsx workbook"
_EXCEL_DIGITS = 15
# In a number's format: a digit's place, or text that is quoted, is escaped or has no other meaning.
_FORMAT_PART = re.compile(r'([0#])|"([^"]*)"|\\(.)|([-+/():$ ACFI-LO-RT-XZ])')


def read_workbook(raw: bytes, wanted: Wanted, name: str | None) -> tuple[Header, Iterator[Row]]:
    """The header and the rows of the named sheet, or of the only one with the wanted columns."""
    with reading(_KIND):
        unpacked = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise UserError(f"it unpacks to more than {MAX_UNPACKED_BYTES // 2**30} GiB")
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    titles = [each.title for each in book.worksheets if name or each.sheet_state == "visible"]
    title, header = wanted.choose("sheet", titles, name, lambda each: _sheet_rows(book[each]))
    wanted.check(header)
    return header, islice(_sheet_rows(book[title]), header.row, None)


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state too few rows, and the rest would be lost
    rows, unsaved = enumerate(sheet.iter_rows(), 1), _unsaved_formulas(sheet)

    def cells(number: int, row: Any) -> list[Cell]:
        if number > MAX_SHEET_ROWS:  # the library would make up every row before a far later one
            raise UserError(f"its sheet has a row beyond the limit of {MAX_SHEET_ROWS:,}")
        read = list(map(_sheet_cell, row))
        if any(cell.value is None and cell is not EMPTY_CELL for cell in row):
            for column in next(columns for at, columns in unsaved if at >= number):
                read[column - 1] = UnsavedFormula(row[column - 1].coordinate)
        return read

    while True:
        with reading(_KIND):
            some = [(number, cells(number, row)) for number, row in islice(rows, 100)]
        if not some:
            return
        yield from some


def _unsaved_formulas(sheet: Any) -> Iterator[tuple[int, list[int]]]:
    """Yield each row's number, and its columns that have a formula with no saved value.

    The library reads those as empty, just like a formula whose saved value is empty text.
    """
    number = 0
    with sheet._get_source() as source:
        for _, row in iterparse(source):
            if not row.tag.endswith("}row"):
                continue
            number, column, found = int(float(row.get("r", number + 1))), 0, []
            for cell in row:
                column = coordinate_to_tuple(at)[1] if (at := cell.get("r")) else column + 1
                value = cell.findtext("{*}v")
                is_saved = bool(value) or (value == "" and cell.get("t") == "str")
                if not is_saved and cell.find("{*}f") is not None and cell.find("{*}is") is None:
                    found.append(column)
            row.clear()
            yield number, found


def _sheet_cell(cell: Any) -> Cell:
    value = cell.value
    if type(value) not in (int, float):
        return as_cell(value)
    if abs(value) >= 10**_EXCEL_DIGITS:
        return f"{value:.16e}"  # as a number it is the same, and as a subject it is refused
    if value == int(value) >= 0 and (parts := _format_parts(cell.number_format)):
        shown = _shown(int(value), parts)
        if not shown.isdigit():
            return FormattedNumber(int(value), shown)
        if shown != str(int(value)):
            is_padding = re.fullmatch("00+", cell.number_format)  # which was always read so
            return shown if is_padding else RespeltText(shown, int(value))
    return as_cell(value)


@lru_cache(maxsize=256)
def _format_parts(number_format: str) -> list[tuple[str, str]]:
    """Split a format such as "P-"000 into places and texts. One for amounts or dates has none."""
    # Colours go, and so do the sections for negative numbers and for zero.
    positive = re.sub(r'^\[[A-Za-z]+ ?\d*\]|;(?=([^"]*"[^"]*")*[^"]*$).*', "", number_format)
    positive = positive.replace("General", "0")
    if _FORMAT_PART.sub("", positive):
        return []
    parts = [(place, "".join(texts)) for place, *texts in _FORMAT_PART.findall(positive)]
    return parts if any(place for place, _ in parts) else []


def _shown(number: int, parts: list[tuple[str, str]]) -> str:
    """Fill a format's places from the right. The first place takes any digits that are left."""
    digits, shown = str(number), ""
    first = next(index for index, (place, _) in enumerate(parts) if place)
    for index, (place, text) in reversed(list(enumerate(parts))):
        if place:
            digits, text = ("", digits) if index == first else (digits[:-1], digits[-1:])
            text = text or place.strip("#")
        shown = text + shown
    return shown.strip()
