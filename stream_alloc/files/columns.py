"""A table's columns as an experiment understands them."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import msgspec

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.covariates import NUMERAL, exact_level_key, level_key
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.cells import FormattedNumber, RoundedNumber
from stream_alloc.files.encodings import fold
from stream_alloc.files.labels import Labelled
from stream_alloc.files.numbers import parse_number, read_numbers
from stream_alloc.files.roles import Role
from stream_alloc.files.tables import Hints, Table


def only_one(table: Table, names: Sequence[str], option: str) -> str | None:
    """Find the one of these columns that the table has, if any. It refuses a table with several."""
    found = [name for name in names if name in table.asked]
    if len(found) > 1:
        raise UserError(f"{table.name} has the columns {shorten(found)}; choose with {option}")
    return found[0] if found else None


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
    """The treatments and levels that a table for this experiment is expected to hold."""
    levels = (level for each in covariate_fields(experiment).values() for level in each or ())
    return [*experiment.treatments, *levels]


def read_covariates(table: Table, experiment: Experiment) -> Iterator[dict[str, object]]:
    """Each row's covariates as an arrival would carry them. Empty cells are left out."""
    may_be_missing = {each.name for each in experiment.covariates if each.allow_missing}
    columns: dict[str, Sequence[object]] = {}
    for name, levels in covariate_fields(experiment).items():
        if levels is None:
            columns[name] = read_numbers(table, name)
        else:
            read = _without_blanks if name in may_be_missing else read_names
            columns[name] = _with_versions(table, name, read(table, name, levels))
    for index in range(len(table.rows)):
        yield {name: cells[index] for name, cells in columns.items() if cells[index] is not None}


def keeps_zeros(table: Table, column: str) -> bool:
    """Whether 1.10 differs from 1.1 in this column, as it does among versions.

    It does not among numbers that all have the same decimals, such as 0.25, 0.50 and 0.75.
    """
    texts = (cell for cell in set(table.columns[column]) if isinstance(cell, str))
    decimals = {len(text.partition(".")[2]) for text in texts if "." in text}
    return Role.VERSION.fits(column) or len(decimals) > 1


def _with_versions(table: Table, column: str, names: list[str | None]) -> list[str | None]:
    """Undo the respelling of 1.10 as 1.1, or the reverse. The experiment decides if they differ."""
    cells = table.columns[column]
    pairs = {(c, n) for c, n in zip(cells, names, strict=True) if isinstance(c, str) and n}
    respelt = {
        c
        for c, n in pairs
        if level_key(c) == level_key(n) and exact_level_key(c) != exact_level_key(n)
    }
    if not respelt or not keeps_zeros(table, column):
        return names
    return [str(c) if c in respelt else n for c, n in zip(cells, names, strict=True)]


def read_names(table: Table, column: str, names: Sequence[str]) -> list[str | None]:
    """Read a column of names, giving each the spelling that it has in `names`.

    A cell that matches none stays as it is, and an empty one is None.
    """
    ways: list[Callable[[str], object]] = [str, level_key, _loose_key]
    indices = [(key, {key(name): name for name in names}) for key in ways]

    def spell(text: str) -> str | None:
        found = (index[key(text)] for key, index in indices if key(text) in index)
        return next(found, text or None)

    spelt = {cell: spell(str(cell)) for cell in set(table.columns[column])}
    return [spelt[cell] for cell in table.columns[column]]


def read_forced(table: Table, column: str, treatments: Sequence[str]) -> list[str | None]:
    return _without_blanks(table, column, treatments)


def read_allowed(table: Table, column: str, treatments: Sequence[str]) -> list[list[str] | None]:
    """Read each row's list of allowed treatments, which is None where the cell is blank.

    A cell holds a JSON list, or names with `;`, `|` or `,` between them.
    """
    spellings = {_loose_key(name): name for name in treatments}

    def split(text: str) -> list[str]:
        with suppress(msgspec.DecodeError):
            return list(map(str, msgspec.json.decode(text, type=list[str | int])))
        ways = [[text], re.split("[;|]", text), re.split("[;|,]", text)]
        lists = [[name.strip() for name in way if name.strip()] for way in ways]
        known = (each for each in lists if all(_loose_key(name) in spellings for name in each))
        return next(known, lists[-1])

    cells = _without_blanks(table, column, treatments)
    read = {
        text: [spellings.get(_loose_key(name), name) for name in split(text)]
        for text in set(cells)
        if text is not None
    }
    return [None if text is None else read[text] for text in cells]


def _without_blanks(table: Table, column: str, names: Sequence[str]) -> list[str | None]:
    """Read a column of names, taking the likes of NA as blank unless they are among `names`."""
    cells = read_names(table, column, names)
    texts = [text for text in set(cells) if text is not None and text not in names]
    marks = replace(table, columns={column: list(texts)}, hints=Hints(decimal="point"))
    numbers = zip(texts, read_numbers(marks, column), strict=True)
    blanks = {text for text, number in numbers if number is None}
    return [None if text in blanks else text for text in cells]


def read_outcomes(
    table: Table, column: str, missing: Collection[str], recode: Mapping[str, float]
) -> tuple[list[float | str | None], list[bool]]:
    """Read a column of outcomes, and mark the cells that hold one of the `missing` codes.

    The values are those of `read_numbers`, after any recoding.
    """
    codes = read_names(table, column, [*missing, *recode])
    cells = table.columns[column]
    coded = [code in missing or code in recode for code in codes]
    spellings = {str(cell) for cell, is_code in zip(cells, coded, strict=True) if is_code}
    values = read_numbers(table, column, spellings)
    # After 3=1 or dead=0,alive=1, any other number is on the old scale. After <20=10 it is not.
    is_new_scale = set(recode.values()) == {0, 1} or any(map(NUMERAL.fullmatch, recode))
    for index, code in enumerate(codes):
        if code is not None and coded[index]:
            values[index] = recode.get(code)
        elif recode and (value := values[index]) is not None:
            cell = cells[index]
            if is_new_scale or isinstance(value, str) or isinstance(cell, Labelled):
                message = f"{column} is {shorten(cell)}, which is in neither --recode nor --missing"
                raise table.error(index, message)
    return values, [code in missing for code in codes]


def read_ids(table: Table, column: str) -> list[str]:
    """Read a column of ids as the file shows them."""
    cells = table.columns[column]
    return [cell.shown if isinstance(cell, FormattedNumber) else str(cell) for cell in cells]


def read_subjects(table: Table, column: str, noun: str = "subject") -> list[str]:
    """Read a column of ids exactly as written, and refuse any that may have been altered.

    A misread subject could be given a second treatment.
    """
    subjects = read_ids(table, column)
    for index, subject in enumerate(subjects):
        if isinstance(table.columns[column][index], RoundedNumber):
            what = f"with the {noun} stored as a short float, in which ids may have been merged"
            table.notes.add(what, table.rows[index], f"{subject}; store them as text or doubles")
        if re.fullmatch(r"\d([.,]\d+)?[eE]\+\d+", subject):
            cause = "may have lost digits as a number; save the column as text"
            raise table.error(index, f"the {noun} {shorten(subject)} {cause}")
        if table.certain is not None and not all(
            c.isascii() or c in table.certain for c in subject
        ):
            raise table.error(
                index,
                f"the file is not UTF-8, and the {noun} {shorten(subject)} depends on its code "
                "page; name it, as in --encoding cp1252",
            )
    # pandas writes a column of whole numbers like this once it holds a gap.
    if all(re.fullmatch(r"(0|[1-9]\d{0,14})[.,]0|", subject) for subject in subjects):
        for row, subject in zip(table.rows, subjects, strict=True):
            if subject:
                table.notes.add(f"with the {noun} read as a whole number", row, subject)
        return [subject[:-2] for subject in subjects]
    return subjects


def _loose_key(text: str) -> object:
    """A key that matches names across case, spacing and decimal commas."""
    number = parse_number(text, ",") if "," in text else None
    return level_key(fold(text) if number is None else number)
