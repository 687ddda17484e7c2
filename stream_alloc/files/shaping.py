"""Reads a table of subjects, with the rows that its user chose and in the order that they gave."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from stream_alloc.errors import UserError
from stream_alloc.experiment.covariates import NUMERAL
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.columns import read_ids, read_names
from stream_alloc.files.encodings import fold
from stream_alloc.files.header import Cell, Wanted
from stream_alloc.files.labels import Labelled
from stream_alloc.files.numbers import is_blank
from stream_alloc.files.roles import Role
from stream_alloc.files.tables import ColumnSource, Hints, Table, read_table
from stream_alloc.files.times import read_order


class CellTest(NamedTuple):
    """Picks out the cells of one column that hold any of some values, or none of them."""

    column: str
    values: Sequence[str]
    is_negated: bool = False

    def __str__(self) -> str:
        values = (f'"{each}"' if "," in each else each for each in self.values)
        return f"{self.column}{'!=' if self.is_negated else '='}{','.join(values)}"

    def passes(self, table: Table) -> list[bool]:
        """Test each row. A code with a label answers to both, and an empty cell to ""."""
        cells = table.columns[self.column]
        codes = [float(cell) if isinstance(cell, Labelled) else cell for cell in cells]
        forms = (table, replace(table, columns={self.column: codes}))
        spellings = zip(
            *(read_names(each, self.column, self.values) for each in forms), strict=True
        )
        values = set(self.values)
        return [
            values.isdisjoint([label or "", code or ""]) == self.is_negated
            for label, code in spellings
        ]


class Shaping(NamedTuple):
    """What a user says of a table that is not simply one row for each subject."""

    where: Sequence[CellTest] = ()  # a row must pass them all
    missing_in: Sequence[CellTest] = ()  # the cells to take as empty
    time: str | None = None  # the column to sort by
    as_is: bool = False  # go on despite any doubt about the table's shape


def read_shaped(
    path: Path | ColumnSource,
    wanted: Wanted,
    hints: Hints,
    shaping: Shaping,
    subject: str | None,
    traits: Sequence[str],
) -> Table:
    """Read a table and shape it.

    `subject` names the column of ids, if it is known. `traits` are the columns that describe a
    subject and not one of their rows, such as the covariates.
    """
    tests = [*shaping.where, *shaping.missing_in]
    needed = [*(test.column for test in tests), *filter(None, [shaping.time])]
    # A numeral among the words would be taken for the code of a treatment or a level.
    labels = [value for test in tests for value in test.values if not NUMERAL.fullmatch(value)]
    more = replace(
        wanted,
        required=[*wanted.required, *needed],
        words=[*wanted.words, *labels],
        labelled=[column for column in needed if fold(column) not in map(fold, wanted.columns)],
    )
    table = read_table(path, more, hints)
    table.asked = [column for column in table.asked if column in wanted.columns]
    for test in shaping.missing_in:
        _empty_the_codes(table, test)
    if shaping.where:
        kept = _chosen_rows(table, shaping.where)
        if ids := subject or next(iter(table.like(Role.SUBJECT)), None):
            for column in filter(table.columns.__contains__, traits):
                _fill_from_other_rows(table, column, ids, kept)
        table.keep(kept)
    if shaping.time:
        _sort_rows(table, shaping.time)
    return table


def _empty_the_codes(table: Table, test: CellTest) -> None:
    codes = test.passes(table)
    for column, cells in table.columns.items():
        if fold(column) == fold(test.column):  # it may have been asked for in two spellings
            cells[:] = ["" if is_code else cell for cell, is_code in zip(cells, codes, strict=True)]


def _chosen_rows(table: Table, tests: Sequence[CellTest]) -> list[int]:
    """Find the rows that pass every test, and note the values that do not, which may be slips."""
    kept = list(range(len(table.rows)))
    for test in tests:
        passes, cells = test.passes(table), table.columns[test.column]
        others = shorten(list(dict.fromkeys(str(cells[i]) for i in kept if not passes[i])))
        before, kept = len(kept), [index for index in kept if passes[index]]
        if not kept:
            raise UserError(
                f"{table.name}: no row is left by --where {test}; that column has {others}"
            )
        rest = f". The others have {others}" if len(kept) < before else ""
        table.notes.remarks.append(
            f"--where {test} chose {len(kept):,} of the {before:,} rows{rest}"
        )
    return kept


def _fill_from_other_rows(table: Table, column: str, subject: str, kept: list[int]) -> None:
    """Fill in a column that only other rows have, as only a first visit has the subject's sex."""
    cells = table.columns[column]
    if not all(is_blank(str(cells[index])) for index in kept):
        return
    ids = read_ids(table, subject)
    values: dict[str, set[Cell]] = {ids[index]: set() for index in kept if ids[index]}
    for id, cell in zip(ids, cells, strict=True):
        if id in values and not is_blank(str(cell)):
            values[id].add(cell)
    for index in kept:
        if len(own := values.get(ids[index], set())) == 1:
            [cells[index]] = own
            what = f"given the {column} from another row of the same subject"
            table.notes.add(what, table.rows[index])


def _sort_rows(table: Table, column: str) -> None:
    ranks = read_order(table, column)
    if None in ranks:
        advice = f'fill it in, or leave such rows out with --where "{column}!="'
        raise table.error(
            ranks.index(None), f"{column} is empty, so its order is unknown; {advice}"
        )
    table.keep(sorted(range(len(ranks)), key=lambda index: ranks[index] or 0))
