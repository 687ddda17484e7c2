"""Rows of text separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

from stream_alloc.errors import UserError
from stream_alloc.files.header import SEARCHED_ROWS, Header, Row, Wanted

_SEPARATORS = ",;\t|"
_PADDING = "\0\x1a\ufeff"  # of fixed-width exports, of DOS, and of files joined end to end


def read_delimited(text: str, wanted: Wanted) -> tuple[Header, Iterator[Row], str]:
    """Split text into its header and rows, and say which separator gave the wanted columns."""
    lines = io.StringIO(text, newline=None)
    top = list(islice(lines, SEARCHED_ROWS))
    headers = {each: wanted.likeliest_header(_lenient(top, each)) for each in _SEPARATORS}
    separator = max(headers, key=lambda each: headers[each].fit)
    # Spaces come last, since they would also split a title, or a name such as "subject id".
    spaced = wanted.likeliest_header(_lenient(top, " "))
    header = headers[separator]
    is_plain = header.width <= 1 and (not header.found or spaced.row == header.row)
    if len(spaced.found) > len(header.found) and (len(spaced.found) > 1 or is_plain):
        header, separator = spaced, " "
    elif not header.found and header.width <= 1 < spaced.width:
        header = spaced  # so that the message can name the nearest column
    wanted.check(header)
    if separator in " \t" and _has_row_names(top[header.row - 1 :], separator):
        header = header._replace(names=["", *header.names])
    lines.seek(0)
    rows = _rows(islice(lines, header.row - 1, None), separator, header.row)
    next(rows)
    return header, _aligned(rows, len(header.names), separator), separator


def _rows(lines: Iterable[str], separator: str, first: int, strict: bool = True) -> Iterator[Row]:
    if separator == " ":
        lines = (re.sub("[\t\xa0]", " ", line).strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    number = first
    try:
        for cells in reader:
            yield number, [cell.strip().strip(_PADDING) for cell in cells]
            number = first + reader.line_num
    except csv.Error as error:
        raise UserError(
            f"row {number:,}: a quotation mark is not closed properly ({error})"
        ) from None


def _lenient(lines: list[str], separator: str) -> Iterator[Row]:
    """The rows that can be read with this separator, for trying it out."""
    with suppress(UserError):
        yield from _rows(lines, separator, 1, strict=False)


def _has_row_names(lines: list[str], separator: str) -> bool:
    """Whether each row begins with a quoted name that has no heading, as from R's `write.table`."""
    header, *widths = (len(cells) for _, cells in _lenient(lines, separator) if cells)
    quoted = all(line.startswith('"') for line in lines if line.strip())
    return quoted and set(widths) == {header + 1}


def _aligned(rows: Iterator[Row], width: int, separator: str) -> Iterator[Row]:
    """Refuse a row whose cells may have slipped into other columns."""
    trailing = None  # whether rows end in a separator that the header lacks
    for number, cells in rows:
        if len(cells) == 1 and str(cells[0]).startswith("```"):  # copied with its code fence
            continue
        if any(cells):
            is_long = len(cells) > width
            if trailing is None:
                trailing = is_long
            is_short = separator == " " and len(cells) < width
            if any(cells[width:]) or is_long != trailing or is_short:
                message = (
                    f"row {number:,} has {len(cells)} cells and the header has {width}; "
                    f"give every row the same number, quote any value that holds {separator!r}"
                )
                if separator == " ":
                    message += ", and write NA for an empty one"
                raise UserError(message)
        yield number, cells
