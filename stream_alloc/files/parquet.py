"""Rows of a Parquet file."""

import io
from collections.abc import Iterator
from typing import Any

from stream_alloc.errors import UserError
from stream_alloc.files.formats import Format, as_cell, narrow_cell, reading
from stream_alloc.files.header import Cell, Header, Row, Wanted, read_by_column


def read_parquet(raw: bytes, wanted: Wanted, most_rows: int) -> tuple[Header, Iterator[Row]]:
    """The header and the rows of a Parquet file, of which only the wanted columns are read."""
    with reading(Format.PARQUET.value):
        file = open_parquet(raw)
        if file.metadata.num_rows > most_rows:
            raise UserError(f"it has more than {most_rows:,} rows")
        return read_by_column(
            file.schema_arrow.names,
            wanted,
            lambda used: map(column_cells, file.read(used, use_threads=False).columns),
        )


def open_parquet(raw: bytes) -> Any:
    """Open a file for `read(use_threads=False)`. Arrow's threads can abort Python as it exits."""
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(io.BytesIO(raw), pre_buffer=False)


def column_cells(column: Any) -> list[Cell]:
    return list(map(narrow_cell if str(column.type) == "float" else as_cell, column.to_pylist()))
