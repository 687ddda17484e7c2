"""Looks over a table before it is used, for signs that it does not mean what it seems to."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.columns import covariate_fields, read_names
from stream_alloc.files.encodings import fold
from stream_alloc.files.numbers import is_blank, parse_number, read_numbers
from stream_alloc.files.roles import Role, version_warning
from stream_alloc.files.tables import Table

_MANY_ROWS = 10  # with no listed level, to be no accident
_UNFILLED, _COMPLETE = ("0", "Incomplete"), ("2", "Complete")  # as REDCap writes them


class Doubt(NamedTuple):
    """A sign that a table may be misread, in words that name the option which settles it."""

    text: str
    is_grave: bool = False  # going on would enrol or count someone wrongly


def settle(table: Table, doubts: Iterable[Doubt], *, as_is: bool) -> None:
    """Refuse the table for a grave doubt, unless it is taken as it is. The rest become notes."""
    for text, is_grave in doubts:
        if is_grave and not as_is:
            raise UserError(f"{table.name}: {text}. If the table is right as it is, give --as-is")
        table.notes.remarks.append(text)


def on_covariates(table: Table, experiment: Experiment, missing: Sequence[str]) -> Iterator[Doubt]:
    """Look for covariates whose cells would put subjects in the wrong bin, which is for good."""
    for column, levels in covariate_fields(experiment).items():
        yield from _on_missing_codes(table, column, levels, missing)
        if levels is not None:
            yield from _on_levels(table, column, levels)
        elif _holds_versions(table, column):
            yield Doubt(version_warning(column))


def on_unfilled_forms(table: Table, outcome: str) -> Iterator[Doubt]:
    """Look for outcomes on a form that nobody has filled in. REDCap exports its boxes as 0."""
    places = [fold(name) for name in table.header]
    place = places.index(fold(outcome))
    # A form's state follows its last field.
    later = [each for each in table.like(Role.FORM_STATE) if places.index(fold(each)) > place]
    if not later:
        return
    column = min(later, key=lambda each: places.index(fold(each)))
    states = read_names(table, column, [*_UNFILLED, *_COMPLETE])
    if set(states).isdisjoint(_COMPLETE) and "___" not in outcome:  # which marks a REDCap box
        return  # a plain yes or no, such as purchase_complete
    cells = zip(table.rows, states, table.columns[outcome], strict=True)
    rows = {row: state for row, state, cell in cells if state in _UNFILLED and cell != ""}
    if rows:
        yield Doubt(
            f"The column {column} says that the form is incomplete in {len(rows):,} of the rows "
            f"with an outcome (first at row {min(rows):,}). An unfilled form can export a 0, which "
            f'counts as an outcome. To leave them out, give --where "{column}!={rows[min(rows)]}"'
        )


def order_warning(table: Table, combine: str) -> str:
    return (
        f"The order of the rows decides which of a subject's outcomes is the {combine}. To go by a "
        f"column of times, name it with --time{likely_column(table, Role.TIME, Role.VISIT)}"
    )


def likely_column(table: Table, *roles: Role) -> str:
    """Words that suggest a column for an option, if the table has a likely one."""
    names = (name for role in roles for name in table.header if role.fits(name))
    return next((f" (perhaps {name})" for name in names), "")


def _holds_versions(table: Table, column: str) -> bool:
    """Whether a column of numbers has the likes of 5.10.1, or is named as a version and has 5.9."""
    shape = r"v?\d+(\.\d+)+" if Role.VERSION.fits(column) else r"v?\d+\.\d\d?\.\d\d?"
    return any(re.fullmatch(shape, str(cell)) for cell in set(table.columns[column]))


def _on_missing_codes(
    table: Table, column: str, levels: list[str] | None, missing: Sequence[str]
) -> Iterator[Doubt]:
    """Look for the outcome's codes for "unknown" in a covariate, to which they do not apply."""
    codes = [code for code in missing if not is_blank(code)]
    names = read_names(table, column, [*codes, *(levels or ())]) if codes else []
    found = [code for code in codes if code in names and code not in (levels or ())]
    if not found:
        return
    is_grave = True
    if levels is None:
        numbers = zip(read_numbers(table, column), names, strict=True)
        others = [n for n, name in numbers if isinstance(n, float) and name not in found]
        low, high = min(others, default=0), max(others, default=0)
        distances = [_distance(parse_number(code), low, high) for code in found]
        if not any(distances):  # such as an age of 9, among others from 2 to 80
            return
        is_grave = max(distances) > high - low
    row = table.rows[names.index(found[0])]
    yield Doubt(
        f"The column {column} holds {shorten(found)} (first at row {row:,}), but --missing applies "
        "only to the outcome. If they mean 'not known' there too, give "
        f'--missing-in "{column}={",".join(found)}"',
        is_grave,
    )


def _distance(code: float | None, low: float, high: float) -> float:
    return float("inf") if code is None else max(0, low - code, code - high)


def _on_levels(table: Table, column: str, levels: list[str]) -> Iterator[Doubt]:
    """Look for a column with none of the listed levels, as when an export has codes for labels."""
    names = [name for name in read_names(table, column, levels) if name]
    unlisted = [name for name in dict.fromkeys(names) if not is_blank(name)]
    if not unlisted or not set(levels).isdisjoint(names):
        return
    if len(names) >= _MANY_ROWS or _are_numbers(unlisted) != _are_numbers(levels):
        yield Doubt(
            f"No row has a listed level of {column}: the table has {shorten(unlisted)}, and the "
            f"experiment has {shorten(levels)}. Write the table with those levels, or list its "
            "codes under the covariate's `groups`, as in groups = { female = [1], male = [2] }",
            is_grave=True,
        )


def _are_numbers(texts: list[str]) -> bool:
    return all(parse_number(text) is not None for text in texts)
