"""A column's dates and times: their order, and the moments that they stand for."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from stream_alloc.experiment.reading import shorten
from stream_alloc.files.encodings import fold
from stream_alloc.files.header import Cell
from stream_alloc.files.numbers import is_blank, parse_number, read_numbers
from stream_alloc.files.tables import Table
from stream_alloc.inputs.times import read_time

_DAY_FORMATS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y"),
)
_CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_DATE_FORMATS = (
    *(day + clock for clock in _CLOCK_FORMATS for day in _DAY_FORMATS),
    *("%Y-%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%y"),
)
# An earlier "time" is a number of days or weeks, or a spreadsheet's serial date.
_EARLIEST_UNIX_TIME = 10**11  # milliseconds, in 1973


def read_times(table: Table, column: str, *, is_needed: bool) -> list[int | None] | None:
    """Read a column as Unix milliseconds, with None for a blank.

    A column that holds no times, or none that are plain, gives None. If it `is_needed`, it is
    refused instead.
    """
    cells = [str(cell) for cell in table.columns[column]]
    texts = [text for text in dict.fromkeys(cells) if not is_blank(text)]
    times = {text: read_time(text) for text in texts}
    if None in times.values():
        readings = {tuple(each.values()) for each in _as_dates(texts)}
        if len(readings) == 1:
            times = {t: round(1000 * each) for t, each in zip(texts, readings.pop(), strict=True)}
    doubtful = (
        text
        for text, time in times.items()
        if time is None or (time < _EARLIEST_UNIX_TIME and parse_number(text) is not None)
    )
    if (text := next(doubtful, None)) is None:
        return list(map(times.get, cells))
    if is_needed:
        raise table.error(
            cells.index(text),
            f"{column} is {shorten(text)}, which cannot be read as a time with certainty; write "
            "times like 2024-01-31 or 2024-01-31T09:30:00Z",
        )
    return None


def read_order(table: Table, column: str) -> list[int | None]:
    """Each cell's rank in time among the column's values, from 0. None if it is blank."""
    numbers = read_numbers(table, column)
    values: list[Cell] = [each for each in dict.fromkeys(numbers) if each is not None]
    if all(isinstance(each, float) for each in values):
        ranks = {value: rank for rank, value in enumerate(sorted(values))}
        return [None if each is None else ranks[each] for each in numbers]
    texts = [str(each) for each in values]
    orders = {tuple(sorted(texts, key=key)) for key in _orderings(texts)}
    if len(orders) != 1:
        index = next(i for i, each in enumerate(numbers) if isinstance(each, str))
        raise table.error(
            index,
            f"the order of {column} cannot be told from values such as "
            f"{shorten(numbers[index])}; write them all as numbers, or as dates like 2024-01-31",
        )
    ranks = {text: rank for rank, text in enumerate(orders.pop())}
    return [None if each is None else ranks[str(each)] for each in numbers]


def _orderings(texts: list[str]) -> Iterator[Callable[[str], float]]:
    """Every way of placing all of these in time: as dates, or as labels such as "week 12"."""
    is_dates = False
    for times in _as_dates(texts):
        is_dates = True
        yield times.__getitem__
    shapes = {re.sub(r"\d+", "0", fold(text)) for text in texts}
    if not is_dates and len(shapes) == 1:
        numbers = {text: re.findall(r"[0-9]{1,9}", text) for text in texts}
        if all(
            len(each) == 1 or (len(each) == 2 and len(each[0]) == 4) for each in numbers.values()
        ):
            yield partial(_label_time, numbers)


def _as_dates(texts: list[str]) -> Iterator[dict[str, float]]:
    """Yield these texts' Unix seconds, for each format that fits them all."""
    for pattern in (None, *_DATE_FORMATS):
        with suppress(ValueError, TypeError):
            yield {text: _seconds(text, pattern) for text in texts}


def _seconds(text: str, pattern: str | None) -> float:
    time = datetime.strptime(text, pattern) if pattern else datetime.fromisoformat(text)
    return (time - datetime(1970, 1, 1, tzinfo=UTC if time.tzinfo else None)).total_seconds()


def _label_time(numbers: dict[str, list[str]], text: str) -> float:
    return int("".join(each.zfill(9) for each in numbers[text]))
