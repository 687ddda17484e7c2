"""Doubts about a table that is about to enrol subjects, or to give their outcomes."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.cells import Respelt
from stream_alloc.files.columns import read_ids, read_names
from stream_alloc.files.doubts import Doubt, likely_column, order_warning
from stream_alloc.files.numbers import is_blank
from stream_alloc.files.roles import Role
from stream_alloc.files.tables import Table

# Gives the treatment that a subject was assigned, or None if it is not known to be enrolled.
LookUp = Callable[[str], str | None]


def on_a_row_of_labels(table: Table, subjects: list[str]) -> Iterator[Doubt]:
    """Look for a second header, such as "Participant number" above ids such as P-017."""
    first, *others = subjects
    is_label = " " in first and not re.search(r"\d", first)
    if is_label and others and all(re.fullmatch(r"\S*\d\S*", each) for each in others if each):
        yield Doubt(
            f"Row {table.rows[0]:,} looks like a second header, since its "
            f"subject is {shorten(first)}. Delete that row, or leave it out with --where",
            is_grave=True,
        )


def on_treatments(
    table: Table,
    experiment: Experiment,
    subjects: list[str],
    look_up: LookUp,
    *,
    has_outcomes: bool,
) -> Iterator[Doubt]:
    """Look for treatments that were given elsewhere, to subjects who would be randomised afresh."""
    for column in [*table.like(Role.TREATMENT), *table.like(Role.GROUP)]:
        names = read_names(table, column, experiment.treatments)
        filled = [
            (s, n) for s, n in zip(subjects, names, strict=True) if s and n and not is_blank(n)
        ]
        given = [(subject, name) for subject, name in filled if name in experiment.treatments]
        # A running trial's own list often has the treatments that this experiment gave.
        if 2 * len(given) > len(filled):
            is_foreign = any(look_up(subject) != name for subject, name in {given[0], given[-1]})
        else:
            has_codes = len({name for _, name in filled}) == len(experiment.treatments)
            is_finished = has_codes and has_outcomes and Role.TREATMENT.fits(column)
            is_foreign = is_finished and look_up(filled[0][0]) is None
        if is_foreign:
            yield Doubt(
                f"The column {column} says that these subjects already have treatments, and "
                "enrolling them would draw new ones. To study a finished trial, use `stream-alloc "
                "replay`. To send outcomes alone, give --type outcome",
                is_grave=True,
            )
            return


def on_respelt_subjects(
    table: Table, column: str, look_up: LookUp, *, began_earlier: bool
) -> Iterator[Doubt]:
    """Look for subjects who are now read as P-017, but were enrolled as 17.

    If an earlier release may have read this table, it does not help that P-017 is enrolled too.
    That may be another row's former id, since a factor's levels can be its codes in another order.
    """
    present = set(read_ids(table, column))
    for _, now, former in _some_respelt(table, column):
        is_hidden = not began_earlier and former in present
        if not is_hidden and look_up(former) and (began_earlier or not look_up(now)):
            yield Doubt(
                f"The subject {shorten(now)} may already be enrolled as {former}, which is the "
                "same cell as the file stores it, or as an earlier release read it. To keep them "
                "one subject, write each id as it was enrolled",
                is_grave=True,
            )
            return


def on_respelt_outcome_ids(
    table: Table, column: str, subjects: list[str], look_up: LookUp
) -> Iterator[Doubt]:
    """Look for outcomes that an earlier release may have sent under other ids."""
    for index, now, former in _some_respelt(table, column):
        if look_up(subjects[index]):
            yield Doubt(
                f"An earlier release read the outcome's id {shorten(now)} as {former}. If it sent "
                "these rows, they would now count twice: leave those out with --where",
                is_grave=True,
            )
            return


def _some_respelt(table: Table, column: str) -> list[tuple[int, str, str]]:
    """Choose a few ids that have a former spelling, since each look-up may take a scan.

    A table may have grown at either end, or have been sorted. Each comes with its row's index.
    """
    cells = enumerate(zip(table.columns[column], read_ids(table, column), strict=True))
    found = [
        (index, now, cell.former)
        for index, (cell, now) in cells
        if isinstance(cell, Respelt) and cell.former != now
    ]
    if not found:
        return []
    lowest = min(found, key=lambda each: (len(each[2]), each[2]))
    return list(dict.fromkeys([lowest, found[0], found[len(found) // 2], found[-1]]))


def on_shared_ids(
    table: Table, subjects: list[str], covariates: list[dict[str, object]], *, may_return: bool
) -> Iterator[Doubt]:
    """Look for an id with two sets of covariates, which may be two people."""
    if len(set(subjects)) == len(subjects):
        return
    for column in dict.fromkeys(name for each in covariates for name in each):
        if ids := _differing(subjects, (each.get(column) for each in covariates)):
            yield Doubt(
                f"The subjects {shorten(ids)} each have rows that differ in {column}, and each "
                "one's first row decides its bin and treatment. If they are different people, "
                "give each an id of their own, such as north-001. If the rows are visits, choose "
                f"one with --where{likely_column(table, Role.VISIT, Role.TIME)}",
                is_grave=not may_return,
            )
            return


def on_several_outcomes(
    table: Table, subjects: list[str], outcomes: Sequence[object], combine: str | None
) -> Iterator[Doubt]:
    """Look for subjects of whose outcomes only one counts, where the rows' order decides which."""
    numbers = (each if isinstance(each, float) else None for each in outcomes)
    if combine not in (None, "first", "last") or not (ids := _differing(subjects, numbers)):
        return
    if combine == "last":
        yield Doubt(order_warning(table, combine))
    else:
        yield Doubt(
            f"The subjects {shorten(ids)} each have several outcomes, and only the first row's "
            "would count. Choose the rows to send with --where COLUMN=VALUE"
            f"{likely_column(table, Role.VISIT, Role.TIME)}, or set `combine` under [outcome]",
            is_grave=True,
        )


def _differing(subjects: list[str], values: Iterable[object]) -> list[str]:
    """The subjects that have more than one value, other than None."""
    first: dict[str, object] = {}
    pairs = zip(subjects, values, strict=True)
    found = (
        s for s, value in pairs if s and value is not None and first.setdefault(s, value) != value
    )
    return list(dict.fromkeys(found))
