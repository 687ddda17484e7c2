"""Tables in memory: pandas, polars or Arrow in, and Arrow out."""

import io
from typing import Any

import pyarrow

from stream_alloc.errors import UserError
from stream_alloc.files.formats import as_cell
from stream_alloc.files.header import Cell
from stream_alloc.files.parquet import column_cells, open_parquet
from stream_alloc.files.tables import MAX_ROWS, ColumnSource
from stream_alloc.files.writing import Columns, Rows, write_parquet

_NAME = "the table"


def frame_source(frame: Any) -> ColumnSource:
    """Offer a table's columns to the one reader of tables, which takes those that it wants."""
    if hasattr(frame, "reset_index"):
        return _from_pandas(frame)
    if not hasattr(frame, "__arrow_c_stream__"):
        raise UserError(f"give a pandas, polars or Arrow table, not a {type(frame).__name__}")
    table = pyarrow.table(frame)
    _check_length(table.num_rows)
    return ColumnSource(
        _NAME, table.column_names, lambda used: [column_cells(table[name]) for name in used]
    )


def arrow_table(columns: Columns, rows: Rows) -> pyarrow.Table:
    """Make the table that a Parquet file of these rows would hold."""
    file = io.BytesIO()
    write_parquet(file, columns, rows)
    return open_parquet(file.getvalue()).read(use_threads=False)


def _from_pandas(frame: Any) -> ColumnSource:
    """Convert one column at a time, since Arrow refuses a whole frame for one mixed column."""
    _check_length(len(frame))
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)  # the subjects' ids are often the index
    columns = {str(name): column for name, column in frame.items()}
    names = [str(name) for name in frame.columns]
    return ColumnSource(_NAME, names, lambda used: [_cells(columns[name]) for name in used])


def _cells(column: Any) -> list[Cell]:
    try:
        return column_cells(pyarrow.array(column, from_pandas=True))
    except (pyarrow.ArrowException, OverflowError):  # such as 31 and "<20" in one column
        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        return ["" if is_missing else as_cell(value) for value, is_missing in pairs]


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise UserError(f"{_NAME} has more than {MAX_ROWS:,} rows")
