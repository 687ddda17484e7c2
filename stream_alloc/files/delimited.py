"""Rows of text separated by commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

from stream_alloc.errors import UserError
from stream_alloc.files.header import NOT_A_TABLE, SEARCHED_ROWS, Header, Row, Wanted

MAX_ROW_LENGTH = 1_000_000  # characters

_CONTROLS = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1e]")
_SEPARATORS = ",;\t|"
_PADDING = "\0\x1a\ufeff"  # of fixed-width exports, of DOS, and of files joined end to end


def read_delimited(lines: Iterator[str], wanted: Wanted) -> tuple[Header, Iterator[Row], str]:
    """Split lines into a header and rows, and say which separator gave the wanted columns."""
    top = _top(lines)
    _check_is_delimited("".join(top)[:4096])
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
    rows = _rows(chain(top[header.row - 1 :], lines), separator, header.row)
    next(rows)
    return header, _aligned(rows, len(header.names), separator), separator


def long_row(number: int) -> UserError:
    return UserError(f"row {number:,} is longer than the limit of {MAX_ROW_LENGTH:,} characters")


def _top(lines: Iterator[str]) -> list[str]:
    """Take the lines among which to look for the header, and fewer if they are very long."""
    top, length = [], 0
    for number, line in enumerate(islice(lines, SEARCHED_ROWS), 1):
        if len(line) > MAX_ROW_LENGTH:
            raise long_row(number)
        top.append(line.removeprefix("\ufeff") if number == 1 else line)
        if (length := length + len(line)) > 2 * MAX_ROW_LENGTH:
            break
    return top


def _check_is_delimited(start: str) -> None:
    if len(_CONTROLS.findall(start)) > max(2, len(start) // 50):
        raise UserError(NOT_A_TABLE)
    if re.match(r'\s*(\[\s*)?\{\s*"', start):
        raise UserError("it holds JSON, and not a table; events are sent as plain JSON Lines")


def _rows(lines: Iterable[str], separator: str, first: int, strict: bool = True) -> Iterator[Row]:
    number, length = first, 0

    def measured() -> Iterator[str]:
        nonlocal length
        for line in lines:  # a row with quoted line breaks takes several
            if (length := length + len(line)) > MAX_ROW_LENGTH:
                raise long_row(number)
            yield re.sub("[\t\xa0]", " ", line).strip() + "\n" if separator == " " else line

    reader = csv.reader(measured(), delimiter=separator, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            yield number, [cell.strip().strip(_PADDING) for cell in cells]
            number, length = first + reader.line_num, 0
    except csv.Error as error:
        cause = f"a quotation mark is not closed properly ({error})"
        if "limit" in str(error):
            cause = (
                f"a cell is longer than the limit of {csv.field_size_limit():,} characters, or a "
                "quotation mark is not closed"
            )
        raise UserError(f"row {number:,}: {cause}") from None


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
