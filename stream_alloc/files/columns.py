"""A table's columns as an experiment understands them."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.covariates import level_key
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.encodings import fold
from stream_alloc.files.header import Cell
from stream_alloc.files.numbers import parse_number, read_numbers
from stream_alloc.files.tables import Table

_DATE_FORMATS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y"),
    *("%Y-%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%y"),
)


def covariate_fields(experiment: Experiment) -> dict[str, list[str] | None]:
    """The fields that an arrival needs, each with its levels, or None if it is a number."""
    fields: dict[str, list[str] | None] = {}
    for covariate in experiment.covariates:
        if covariate.parts is not None:
            fields[covariate.name] = [each for part in covariate.parts.values() for each in part]
        else:
            for name in covariate.score or [covariate.name]:
                fields.setdefault(name, None)
    return fields


def known_words(experiment: Experiment) -> list[str]:
    levels = (level for each in covariate_fields(experiment).values() for level in each or ())
    return [*experiment.treatments, *levels]


def read_covariates(table: Table, experiment: Experiment) -> Iterator[dict[str, object]]:
    """Each row's covariates as an arrival would carry them. Empty cells are left out."""
    columns = {
        name: read_numbers(table, name) if levels is None else read_names(table, name, levels)
        for name, levels in covariate_fields(experiment).items()
    }
    for index in range(len(table.rows)):
        yield {name: cells[index] for name, cells in columns.items() if cells[index] is not None}


def read_names(table: Table, column: str, names: Sequence[str]) -> list[str | None]:
    """Each cell as it is spelt in `names`, or as it stands if it is not there. None if empty."""
    ways: list[Callable[[str], object]] = [str, level_key, _loose_key]
    indices = [(key, {key(name): name for name in names}) for key in ways]

    def spell(text: str) -> str | None:
        found = (index[key(text)] for key, index in indices if key(text) in index)
        return next(found, text or None)

    spelt = {cell: spell(str(cell)) for cell in set(table.columns[column])}
    return [spelt[cell] for cell in table.columns[column]]


def read_outcomes(
    table: Table, column: str, missing: Collection[str], recode: dict[str, float]
) -> tuple[list[float | str | None], list[bool]]:
    """The values as in `read_numbers`, and whether each cell is one of the `missing` codes."""
    codes = read_names(table, column, [*missing, *recode])
    cells = table.columns[column]
    coded = [code in missing or code in recode for code in codes]
    spellings = {str(cell) for cell, is_code in zip(cells, coded, strict=True) if is_code}
    values = read_numbers(table, column, spellings)
    for index, code in enumerate(codes):
        if code is not None and coded[index]:
            values[index] = recode.get(code)
        elif recode and values[index] is not None:
            # It is on the old scale, and must not pass as a number on the new one.
            message = (
                f"{column} is {shorten(cells[index])}, which is in neither --recode nor --missing"
            )
            raise table.error(index, message)
    return values, [code in missing for code in codes]


def read_subjects(table: Table, column: str) -> list[str]:
    """Exactly as written, since a misread subject could be given a second treatment."""
    subjects = [str(cell) for cell in table.columns[column]]
    for index, subject in enumerate(subjects):
        if re.fullmatch(r"\d([.,]\d+)?[eE]\+\d+", subject):
            cause = "may have lost digits as a number; save the column as text"
            raise table.error(index, f"the subject {shorten(subject)} {cause}")
        if table.certain is not None and not all(
            c.isascii() or c in table.certain for c in subject
        ):
            raise table.error(
                index,
                f"the file is not UTF-8, and the subject {shorten(subject)} depends on its code "
                "page; name it, as in --encoding cp1252",
            )
    # pandas writes a column of whole numbers like this once it holds a gap.
    if all(re.fullmatch(r"(0|[1-9]\d{0,14})[.,]0|", subject) for subject in subjects):
        for row, subject in zip(table.rows, subjects, strict=True):
            if subject:
                table.notes.add("with the subject read as a whole number", row, subject)
        return [subject[:-2] for subject in subjects]
    return subjects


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
    for pattern in (None, *_DATE_FORMATS):
        with suppress(ValueError, TypeError):
            times = {text: _seconds(text, pattern) for text in texts}
            is_dates = True
            yield times.__getitem__
    shapes = {re.sub(r"\d+", "0", fold(text)) for text in texts}
    if not is_dates and len(shapes) == 1:
        numbers = {text: re.findall(r"[0-9]{1,9}", text) for text in texts}
        if all(
            len(each) == 1 or (len(each) == 2 and len(each[0]) == 4) for each in numbers.values()
        ):
            yield partial(_label_time, numbers)


def _seconds(text: str, pattern: str | None) -> float:
    time = datetime.strptime(text, pattern) if pattern else datetime.fromisoformat(text)
    return (time - datetime(2000, 1, 1, tzinfo=time.tzinfo)).total_seconds()


def _label_time(numbers: dict[str, list[str]], text: str) -> float:
    return int("".join(each.zfill(9) for each in numbers[text]))


def _loose_key(text: str) -> object:
    number = parse_number(text, ",") if "," in text else None
    return level_key(fold(text) if number is None else number)
