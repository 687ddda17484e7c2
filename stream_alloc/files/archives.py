"""The table inside a compressed file."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from stream_alloc.errors import UserError
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.encodings import fold
from stream_alloc.files.formats import Format, format_of, reading

_STREAMS: dict[Format, Callable[[IO[bytes]], Any]] = {
    Format.GZIP: gzip.open,
    Format.BZIP2: bz2.open,
    Format.XZ: lzma.open,
}
_MOST_LAYERS = 3
_MARK_BYTES = 1024
_TABLE_SUFFIXES = {
    *(".csv", ".tsv", ".tab", ".dat", ".xlsx", ".parquet", ".dta", ".sav", ".zsav", ".por"),
    *(".sas7bdat", ".xpt", ".rds", ".rda", ".rdata"),
}


class Unpacked(NamedTuple):
    """A table's bytes, once any compression has been taken off."""

    file: IO[bytes]  # at its start; text is unpacked only as it is read
    format: Format  # ZIP only for a workbook
    sheet: str | None  # None once it has been used to choose a file in an archive
    packing: Format  # the innermost compression, or TEXT for none


def unpack(file: IO[bytes], sheet: str | None, most_bytes: int) -> Unpacked:
    """Take a file out of any layers of compression. One that has none comes back as it is."""
    packing = Format.TEXT
    for _ in range(_MOST_LAYERS + 1):
        with reading(packing.value):
            kind = format_of(file.read(_MARK_BYTES))
            file.seek(0)
            if Format.TEXT not in (kind, packing):
                raw = file.read(most_bytes + 1)  # a stated size may be false
                check_unpacked_size(len(raw), most_bytes)
                file = io.BytesIO(raw)
        with reading(kind.value):
            archive = zipfile.ZipFile(file) if kind is Format.ZIP else None
            if kind in _STREAMS:
                file = _STREAMS[kind](file)
            elif archive is not None and not _is_workbook(archive):
                member, is_named = _member(archive, sheet)
                file = archive.open(member)
                if is_named:
                    sheet = None
            else:
                file.seek(0)
                return Unpacked(file, kind, sheet, packing)
        packing = kind
    raise UserError(f"it is compressed more than {_MOST_LAYERS} times over; unpack it first")


def check_unpacked_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise UserError(f"it unpacks to over the limit of {most_bytes // 2**20} MiB")


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return "[Content_Types].xml" in archive.namelist()


def _member(archive: zipfile.ZipFile, name: str | None) -> tuple[zipfile.ZipInfo, bool]:
    """The file with this name, or else the only table, and whether the name chose it."""
    paths = {each: PurePosixPath(each.filename) for each in archive.infolist() if not each.is_dir()}
    files = [each for each, path in paths.items() if not path.name.startswith((".", "~$"))]
    named = [
        each for each in files if fold(name or "") in (fold(each.filename), fold(paths[each].name))
    ]
    tables = [each for each in files if _TABLE_SUFFIXES & set(map(fold, paths[each].suffixes))]
    found = named or tables or files
    if not found:
        raise UserError("it is an empty zip archive")
    if len(found) > 1:
        names = shorten([each.filename for each in found])
        raise UserError(f"it holds the files {names}; choose one with --sheet")
    if found[0].flag_bits & 1:
        raise UserError("it has a password; unpack it first")
    return found[0], bool(named)
