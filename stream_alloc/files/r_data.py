"""Rows of a data frame that R saved in an .rds or .rda file."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stream_alloc.errors import UserError
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.cells import RespeltText
from stream_alloc.files.formats import Format, as_cell, optional_library, reading
from stream_alloc.files.header import Cell, Header, Row, Wanted, read_by_column
from stream_alloc.files.labels import with_labels

_EPOCH = datetime(1970, 1, 1)
# An object with several of these is read as the first. Hmisc's "labelled" only names a column.
_CLASSES = ("data.frame", "factor", "Date", "POSIXct", "integer64", "haven_labelled", "labelled")


class _Object(NamedTuple):
    """A value with one of the `_CLASSES`, left as R stores it until it is needed."""

    kind: str
    value: Any
    attributes: Mapping[str, Any]


def read_r(
    raw: bytes, wanted: Wanted, name: str | None, encoding: str | None, most_rows: int
) -> tuple[Header, Iterator[Row]]:
    """Read the named data frame, or the only one with the wanted columns. No R code is run."""
    library = optional_library("rdata", Format.R)
    expanders = dict(library.parser.DEFAULT_ALTREP_MAP)
    for each in (b"compact_intseq", b"compact_realseq"):
        expanders[each] = partial(_expand_within, most_rows, expanders[each])
    with reading(Format.R.value):
        content = library.conversion.convert(
            library.parser.parse_data(raw, altrep_constructor_dict=expanders),
            dict.fromkeys(_CLASSES, _as_object),
            default_encoding=encoding,
        )
        frame = _choose(content if isinstance(content, dict) else {"": content}, wanted, name)
        columns = dict(zip(map(_text, frame.value), frame.value.values(), strict=True))
        return read_by_column(
            _names(frame),
            wanted,
            lambda names: (_cells(each, columns[each], wanted, most_rows) for each in names),
        )


def _as_object(value: Any, attributes: Mapping[str, Any]) -> _Object:
    classes = _values(attributes["class"])
    return _Object(next(kind for kind in _CLASSES if kind in classes), value, attributes)


def _expand_within(most_rows: int, expand: Any, state: Any) -> Any:
    """Expand a sequence unless it is too long: R stores 1:1e9 in a few bytes."""
    if state.value[0] > most_rows:
        raise UserError(f"it has more than {most_rows:,} rows")
    return expand(state)


def _choose(objects: dict[str, Any], wanted: Wanted, name: str | None) -> _Object:
    frames = {
        _text(key): each
        for key, each in objects.items()
        if isinstance(each, _Object) and each.kind == "data.frame" and isinstance(each.value, dict)
    }
    if not frames:
        raise UserError("it holds no data frame with named columns")
    if "" in frames:  # an .rds file holds one object, with no name
        return frames[""]
    chosen, _ = wanted.choose("data frame", frames, name, lambda key: [(1, [*_names(frames[key])])])
    return frames[chosen]


def _names(frame: _Object) -> list[str]:
    return list(map(_text, _values(frame.attributes["names"])))


def _cells(name: str, column: Any, wanted: Wanted, most_rows: int) -> list[Cell]:
    kind, stored, attributes = column if isinstance(column, _Object) else ("", column, {})
    if isinstance(stored, list | dict) or np.squeeze(stored).ndim > 1:
        if name in wanted.columns:
            raise UserError(f"its column {shorten(name)} is a list or a matrix")
        return []
    if np.size(stored) > most_rows:
        raise UserError(f"it has more than {most_rows:,} rows")
    values = _values(stored)
    if kind == "factor":
        levels = _values(attributes["levels"])
        values = [None if each is None else levels[each - 1] for each in values]
    elif kind == "integer64":  # whole numbers in the bits of doubles, the lowest being NA
        whole = np.asarray(stored, float).view(np.int64).tolist()
        values = [None if each == -(2**63) else each for each in whole]
    elif kind in ("Date", "POSIXct"):
        unit = timedelta(days=1) if kind == "Date" else timedelta(seconds=1)
        values = [None if as_cell(each) == "" else _EPOCH + each * unit for each in values]
    cells = _without_missing_codes(list(map(as_cell, values)), attributes)
    if (
        kind not in ("", "labelled", "haven_labelled")
        and _values(attributes["class"])[0] == "labelled"
    ):
        cells = _with_former_spellings(cells, _values(stored))
    labels: Any = attributes.get("labels")
    if not hasattr(labels, "coords"):  # a vector with names
        return cells
    texts = _values(labels.coords[labels.dims[0]])
    return with_labels(cells, dict(zip(_values(labels), texts, strict=True)), wanted, name)


def _with_former_spellings(cells: list[Cell], stored: list[Any]) -> list[Cell]:
    """Mark the cells of a column that Hmisc has labelled, which were once read as R stores them."""
    pairs = dict(zip(cells, stored, strict=True))
    marked = {
        cell: RespeltText(str(cell), as_cell(code)) for cell, code in pairs.items() if cell != ""
    }
    return [marked.get(cell, cell) for cell in cells]


def _without_missing_codes(cells: list[Cell], attributes: Mapping[str, Any]) -> list[Cell]:
    """Empty the cells that hold SPSS's missing codes, which haven keeps in attributes."""
    codes = set(map(as_cell, _values(attributes.get("na_values", []))))
    if "na_range" in attributes:
        low, high = _values(attributes["na_range"])
        codes |= {each for each in set(cells) if not isinstance(each, str) and low <= each <= high}
    return ["" if cell in codes else cell for cell in cells] if codes else cells


def _values(vector: Any) -> list[Any]:
    """An R vector as a list, with None where R has NA."""
    return list(np.ma.asarray(getattr(vector, "values", vector)).ravel().tolist())


def _text(name: object) -> str:
    return str(as_cell(name))
