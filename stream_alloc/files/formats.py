"""Telling a file's format from its first bytes, and what the readers of binary formats share."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time
from decimal import Decimal
from enum import Enum
from importlib import import_module
from typing import Any

import numpy as np

from stream_alloc.errors import UserError
from stream_alloc.files.cells import RoundedNumber
from stream_alloc.files.header import Cell

MAX_UNPACKED_BYTES = 2 * 2**30  # for formats that spend many bytes on a cell


class Format(Enum):
    """The kinds of file that can be read. Each value is what a message calls it."""

    TEXT = "text"
    GZIP = "a gzip file"
    BZIP2 = "a bzip2 file"
    XZ = "an xz file"
    ZIP = "an xlsx workbook or a zip archive"
    PARQUET = "a Parquet file"
    STATA = "a Stata file"
    SPSS = "an SPSS file"
    SPSS_PORTABLE = "an SPSS portable file"
    SAS = "a SAS data set"
    SAS_TRANSPORT = "a SAS transport file"
    R = "an R data file"


_MARKS = {
    Format.GZIP: rb"\x1f\x8b",
    Format.BZIP2: rb"BZh[1-9](1AY&SY|\x17rE8P)",
    Format.XZ: rb"\xfd7zXZ\0",
    Format.ZIP: rb"PK(\x03\x04|\x05\x06)",
    Format.PARQUET: rb"PAR1",
    Format.STATA: rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    Format.SPSS: rb"\$FL[23]",
    Format.SPSS_PORTABLE: rb".{456,470}SPSSPORT",
    Format.SAS: rb"\0{12}\xc2\xea\x81\x60",
    Format.SAS_TRANSPORT: rb"HEADER RECORD\*{7}LIB",
    Format.R: rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
}
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or has a password; save it as a plain xlsx or CSV",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "an OpenDocument file; save it as xlsx",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalogue of formats; name the .sas7bdat file beside it",
    rb"\*\*COMPRESSED\*\*": "from SAS's PROC CPORT; write it with the XPORT engine instead",
    rb".{257}ustar[\0 ]": "a tar archive; unpack it first",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "packed by zstd, 7-Zip or RAR; unpack it first",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file; save it as Parquet",
    rb"SQLite format 3\0": "a SQLite database; export its table as CSV",
    rb"%PDF-\d": "a PDF document, and not a table",
}


def format_of(raw: bytes) -> Format:
    """Tell a file's format from its first bytes, and refuse a known one that cannot be read."""
    for mark, what in _NOT_READ.items():
        if re.match(mark, raw, re.DOTALL):
            raise UserError(f"it is {what}")
    found = (each for each, mark in _MARKS.items() if re.match(mark, raw, re.DOTALL))
    return next(found, Format.TEXT)


def optional_library(name: str, kind: Format) -> Any:
    """Import the library that reads a format, or tell the user how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise UserError(
            f"it is {kind.value}, which needs the extra `statistics`. In the project's folder, "
            'run: pip install ".[statistics]"'
        ) from None


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one plain message.

    It can raise nearly anything, and its own message may quote the file's bytes.
    """
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and classes, not values
            yield
    except UserError:
        raise
    except Exception as error:
        cause = "it is damaged or cut short"
        if re.search("encoding|codec", str(error)):
            cause = "its text may be in another encoding; name it, as in --encoding cp1252"
        elif re.fullmatch(r"[A-Za-z][A-Za-z0-9 ,.:/()-]{9,119}", str(error)):
            cause += f" ({error})"
        raise UserError(f"it cannot be read as {kind}: {cause}") from None


def as_cell(value: object) -> Cell:
    """Turn a value that a file stores with its type into a cell."""
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral() else float(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if isinstance(value, int | float):
        return value
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, list):  # as an `allowed` column holds one in text
        return json.dumps([str(as_cell(each)) for each in value], ensure_ascii=False)
    return (value.decode() if isinstance(value, bytes) else str(value)).strip()


def narrow_cell(value: float | None) -> Cell:
    """Turn a number that was stored in 32 bits into a cell."""
    if value is not None and not value.is_integer():
        return as_cell(float(str(np.float32(value))))  # or 0.7 would fall below a cut at 0.7
    cell = as_cell(value)
    return RoundedNumber(cell) if isinstance(cell, int) and abs(cell) >= 2**24 else cell
