"""Rows of a Stata, SPSS or SAS file."""

import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from stream_alloc.errors import UserError
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.formats import (
    MAX_UNPACKED_BYTES,
    Format,
    as_cell,
    narrow_cell,
    optional_library,
    reading,
)
from stream_alloc.files.header import Header, Row, Wanted, read_by_column
from stream_alloc.files.isolation import in_child_process
from stream_alloc.files.labels import with_labels

_RECORD_BYTES = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
READERS = {
    Format.STATA: "read_dta",
    Format.SPSS: "read_sav",
    Format.SPSS_PORTABLE: "read_por",
    Format.SAS: "read_sas7bdat",
    Format.SAS_TRANSPORT: "read_xport",
}


def read_statistical(
    raw: bytes,
    kind: Format,
    path: Path,
    wanted: Wanted,
    sheet: str | None,
    encoding: str | None,
    most_rows: int,
) -> tuple[Header, Iterator[Row]]:
    """Read a Stata, SPSS or SAS file. A value that it declares to be missing is an empty cell."""
    library = optional_library("pyreadstat", kind)
    options = {"encoding": encoding} if encoding and kind is not Format.SPSS_PORTABLE else {}
    read = partial(
        in_child_process, getattr(library, READERS[kind]), output_format="dict", **options
    )

    def columns(names: list[str]) -> Iterator[list[Any]]:
        # Rows may be compressed, and a file need not say how many it has.
        width = sum(max(8, about.variable_storage_width.get(name, 8)) for name in names)
        limit = min(most_rows, MAX_UNPACKED_BYTES // width)
        excess = f"it has more than {limit:,} rows"
        if limit < most_rows:
            excess += ", the limit at its width"
        if (about.number_rows or 0) > limit:
            raise UserError(excess)
        data, found = read(io.BytesIO(raw), usecols=names, row_limit=limit + 1)
        labels = _catalogue(library, path, found) if kind is Format.SAS else {}
        for name in names:
            values = list(data[name])
            if len(values) > limit:
                raise UserError(excess)
            if len(values) < (about.number_rows or 0):
                raise EOFError
            is_narrow = found.readstat_variable_types[name] == "float"
            cells = list(map(narrow_cell if is_narrow else as_cell, values))
            codes = labels.get(name) or found.variable_value_labels.get(name)
            yield with_labels(cells, codes, wanted, name) if codes else cells

    with reading(kind.value):
        if _is_cut_short(raw, kind):
            raise EOFError
        if kind is Format.SAS_TRANSPORT and len(data_sets := _data_sets(raw)) > 1:

            def names(key: str) -> list[Row]:
                return [(1, read(io.BytesIO(data_sets[key]), metadataonly=True)[1].column_names)]

            raw = data_sets[wanted.choose("data set", data_sets, sheet, names)[0]]
        _, about = read(io.BytesIO(raw), metadataonly=True)
        return read_by_column(about.column_names, wanted, columns)


def _data_sets(raw: bytes) -> dict[str, bytes]:
    """Make a transport file of each data set in one, by name.

    The library would read every later data set as more rows of the first.
    """
    starts = [each.start() for each in _MEMBER.finditer(raw) if each.start() % _RECORD_BYTES == 0]
    data_sets = {}
    for start, end in pairwise([*starts, len(raw)]):
        # Its third record has "SAS" in 8 bytes, and then its name in 8, or in 32 from version 8.
        at, length = start + 2 * _RECORD_BYTES + 8, 32 if b"LIBV8" in raw[:_RECORD_BYTES] else 8
        name = raw[at : at + length].decode("latin-1").strip(" \0")
        if name in data_sets:
            raise UserError(f"it holds two data sets named {shorten(name)}; keep one")
        data_sets[name] = raw[: starts[0]] + raw[start:end]
    return data_sets


def _is_cut_short(raw: bytes, kind: Format) -> bool:
    """Whether the file has lost its end.

    The library would silently lose a transport file's last rows, or Stata's labels.
    """
    if kind is Format.SAS_TRANSPORT:
        return len(raw) % _RECORD_BYTES > 0
    return raw.startswith(b"<stata_dta>") and b"</stata_dta>" not in raw[-4096:]


def _catalogue(library: Any, path: Path, about: Any) -> dict[str, Any]:
    """Read each column's labels from the separate file in which SAS keeps them."""
    for each in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if each.is_file():
            try:
                _, found = in_child_process(library.read_sas7bcat, str(each), output_format="dict")
            except (RuntimeError, EOFError):
                raise UserError(f"its catalogue {each} is damaged; mend it, or move it") from None
            formats = {_format_name(form): labels for form, labels in found.value_labels.items()}
            used = about.variable_to_label.items()
            return {name: formats.get(_format_name(form)) for name, form in used}
    return {}


def _format_name(form: str) -> str:
    """The name of a SAS format without its width: ARMS for ARMS8."""
    return re.sub(r"[\d.]+$", "", form).upper()
