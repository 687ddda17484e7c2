"""Makes one row for each subject of a finished trial, whose table may hold visits or totals."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import fsum
from operator import itemgetter, le
from pathlib import Path
from statistics import fmean, median

from stream_alloc.backtest.layout import TrialColumns
from stream_alloc.errors import UserError
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.columns import read_ids, read_outcomes
from stream_alloc.files.doubts import Doubt, on_unfilled_forms, order_warning, settle
from stream_alloc.files.encodings import fold
from stream_alloc.files.header import Cell, Wanted
from stream_alloc.files.numbers import is_blank, parse_number, read_numbers
from stream_alloc.files.roles import Role
from stream_alloc.files.shaping import read_shaped
from stream_alloc.files.tables import MAX_ROWS, Hints, Table

_COMBINED: dict[str, Callable[[list[float]], float]] = {
    "mean": fmean,
    "sum": fsum,
    "max": max,
    "min": min,
    "first": itemgetter(0),
    "last": itemgetter(-1),
    "count": len,
}
_FEW_REPEATS = 0.05  # of the rows, which make a figure hardly any surer
_FEWEST_IDS = 4
_CROWD = 30  # more than one subject is likely to have of anything, such as visits


def read_subject_rows(
    path: Path,
    wanted: Wanted,
    hints: Hints,
    layout: TrialColumns,
    covariates: Sequence[str],
    usual_combine: str | None = None,
) -> tuple[Table, TrialColumns]:
    """Read a trial's table with a row for each subject, and say how to read its outcomes now.

    `usual_combine` is the experiment's own way with a subject's several outcomes.
    """
    units = layout.units
    named = filter(None, [units.subject, units.count, units.out_of])
    roles = [*wanted.roles, Role.SUBJECT, Role.HEADCOUNT, Role.TALLY, Role.FORM_STATE]
    wanted = replace(wanted, required=[*wanted.required, *named], roles=roles)
    traits = [layout.treatment, *covariates]
    table = read_shaped(path, wanted, hints, layout.shaping, units.subject, traits)
    settle(table, on_unfilled_forms(table, layout.outcome), as_is=layout.shaping.as_is)
    as_numbers = replace(layout, missing=(), recode={})
    if column := units.count or units.out_of:
        _expand(table, layout, column)
        return table, layout if units.count else as_numbers
    id_column, groups = _subjects(table, units.subject)
    if units.combine and not id_column:
        raise UserError(f"{table.name}: --combine needs the column of ids; name it with --subject")
    if not id_column or len(groups) == len(table.rows):
        # A row's own number says nothing of what the row stands for.
        if not id_column or fold(id_column) == "id":
            settle(table, _on_counts(table, layout, traits), as_is=layout.shaping.as_is)
        if not units.combine:
            return table, layout
    assert id_column
    has_visits = not layout.shaping.as_is and not _with_two_treatments(table, layout, groups)
    if combine := units.combine or (has_visits and usual_combine != "first" and usual_combine):
        _combine(table, layout, id_column, groups, combine)
        return table, as_numbers
    settle(table, _on_repeats(table, layout, id_column, groups), as_is=layout.shaping.as_is)
    return table, layout


def _subjects(table: Table, named: str | None) -> tuple[str | None, list[list[int]]]:
    """Find the column of subjects' ids, preferring one that repeats, and each subject's rows."""
    if named:
        return named, _rows_by_id(table, named)
    groups = {column: _rows_by_id(table, column) for column in table.like(Role.SUBJECT)}
    # A column `customer` may only say whether each is new or returning.
    likely = [column for column, each in groups.items() if len(each) >= _FEWEST_IDS]
    column = min(likely, key=lambda each: len(groups[each]), default=None)
    return column, groups[column] if column else []


def _rows_by_id(table: Table, column: str) -> list[list[int]]:
    """Group the rows by their id. A row with none is alone."""
    groups: defaultdict[str | int, list[int]] = defaultdict(list)
    for index, id in enumerate(read_ids(table, column)):
        groups[index if is_blank(id) else id].append(index)
    return list(groups.values())


def _with_two_treatments(
    table: Table, layout: TrialColumns, groups: list[list[int]]
) -> list[list[int]]:
    names = [fold(str(cell)) for cell in table.columns[layout.treatment]]
    return [rows for rows in groups if len({names[index] for index in rows} - {""}) > 1]


def _on_repeats(
    table: Table, layout: TrialColumns, column: str, groups: list[list[int]]
) -> Iterator[Doubt]:
    """Say that an id repeats. That is grave if its rows share a treatment, as visits do."""
    repeated = [rows for rows in groups if len(rows) > 1]
    mixed = _with_two_treatments(table, layout, repeated)
    text = (
        f"The id in {column} repeats: the {len(table.rows):,} rows have {len(groups):,} ids. Each "
        "row is taken for a subject, which can make a difference look surer than it is"
    )
    if 2 * len(mixed) >= len(repeated):
        yield Doubt(text)
        return
    yield Doubt(
        f"{text}. To make one outcome of each subject's rows, give --combine with mean, sum, max, "
        "min, first or last. Or choose one row of each with --where",
        is_grave=len(groups) < (1 - _FEW_REPEATS) * len(table.rows),
    )


def _on_counts(table: Table, layout: TrialColumns, traits: Sequence[str]) -> Iterator[Doubt]:
    """Look for a column that says how many subjects each row stands for."""
    for column in dict.fromkeys([*table.like(Role.HEADCOUNT), *table.like(Role.TALLY)]):
        counts = _as_counts(table.columns[column])
        if not counts or max(counts) <= 1 or counts == [*range(counts[0], counts[0] + len(counts))]:
            continue
        outcomes = _as_counts(table.columns[layout.outcome]) or [0]
        has_successes = (
            max(outcomes) > 1 and median(counts) >= _CROWD and all(map(le, outcomes, counts))
        )
        kinds = set(zip(*(table.columns[each] for each in [layout.outcome, *traits]), strict=True))
        has_each_kind_once = len(kinds) == len(counts) >= 2 * len({kind[0] for kind in kinds})
        if Role.HEADCOUNT.fits(column) or has_successes or has_each_kind_once:
            yield Doubt(
                f"The column {column} suggests that each row stands for several subjects, but a "
                f"row is taken for one. If {layout.outcome} counts the successes among them, give "
                f'--out-of "{column}". If they all had that outcome, give --count "{column}"',
                is_grave=True,
            )
            return


def _as_counts(cells: list[Cell]) -> list[int] | None:
    """Read whole numbers, whichever mark sets their thousands apart, or None if they are not."""
    counts = {}
    for cell in set(cells):
        numbers = (parse_number(str(cell) or "0", mark) for mark in ".,")
        if (count := next((n for n in numbers if n is not None and n.is_integer()), -1)) < 0:
            return None
        counts[cell] = int(count)
    return [counts[cell] for cell in cells]


def _expand(table: Table, layout: TrialColumns, column: str) -> None:
    """Repeat each row for each of its subjects."""
    counts = _whole_numbers(table, column)
    if not 0 < sum(counts) <= MAX_ROWS:
        raise UserError(f"{table.name}: {column} must add up to between 1 and {MAX_ROWS:,}")
    outcomes: list[Cell] = []
    if layout.units.out_of:
        for index, ones in enumerate(_whole_numbers(table, layout.outcome)):
            if ones > counts[index]:
                raise table.error(index, f"{layout.outcome} is {ones:,}, and more than {column}")
            outcomes += [1] * ones + [0] * (counts[index] - ones)
    table.notes.remarks.append(f"The {len(counts):,} rows stand for {sum(counts):,} subjects")
    table.keep([index for index, count in enumerate(counts) for _ in range(count)])
    if outcomes:
        table.columns[layout.outcome] = outcomes


def _whole_numbers(table: Table, column: str) -> list[int]:
    numbers = []
    for index, value in enumerate(read_numbers(table, column)):
        if not isinstance(value, float) or value < 0 or not value.is_integer():
            cell = shorten(table.columns[column][index])
            raise table.error(index, f"{column} must be a whole number of subjects, not {cell}")
        numbers.append(int(value))
    return numbers


def _combine(
    table: Table, layout: TrialColumns, column: str, groups: list[list[int]], combine: str
) -> None:
    """Keep one row of each subject, with the combined outcome and the first of every other cell."""
    if mixed := _with_two_treatments(table, layout, groups):
        id = shorten(table.columns[column][mixed[0][0]])
        raise table.error(
            mixed[0][0], f"{column} {id} has two treatments, so it cannot be combined"
        )
    values, _ = read_outcomes(table, layout.outcome, layout.missing, layout.recode)
    for index, value in enumerate(values):
        if isinstance(value, str):
            advice = "give it a number with --recode, or list it in --missing"
            raise table.error(index, f"{layout.outcome} is {shorten(value)}; {advice}")
    if combine in ("first", "last") and not layout.shaping.time:
        table.notes.remarks.append(order_warning(table, combine))
    merged = {layout.outcome: (values, _COMBINED[combine])}
    if layout.delay_column and layout.delay_column != layout.outcome:
        merged[layout.delay_column] = read_numbers(table, layout.delay_column), max
    for name, cells in table.columns.items():
        for rows in groups:
            if name in merged:
                numbers, merge = merged[name]
                known = [n for index in rows if isinstance(n := numbers[index], float)]
                cells[rows[0]] = merge(known) if known else ""
            else:
                filled = (cells[index] for index in rows if not is_blank(str(cells[index])))
                cells[rows[0]] = next(filled, cells[rows[0]])
    table.notes.remarks.append(
        f"The {len(table.rows):,} rows are combined by {column} into {len(groups):,} subjects, "
        f"each with the {combine} of their outcomes"
    )
    table.keep([rows[0] for rows in groups])
