"""What a table records of how its trial gave out the treatments."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_alloc.errors import UserError
from stream_alloc.experiment.reading import shorten
from stream_alloc.files.numbers import read_numbers
from stream_alloc.files.roles import Role
from stream_alloc.files.tables import Table
from stream_alloc.files.times import read_order
from stream_alloc.simulation.world import Floats

Indices = NDArray[np.intp]

NO_ACCIDENT = 3.5  # standard errors
_ROUNDING = 0.02  # of a sum of weights, as when a third is logged as 0.33
_EXPORT = {"subject", "bin", "batch", "treatment", "probability", "outcome", "state", "season"}
_NOT_ANALYSED = ("forced", "roll_out", "excluded")


@dataclass(frozen=True)
class AsRun:
    """How a trial was randomised, as far as is known. An array has an entry for each usable row."""

    probabilities: Floats | None = None  # of the treatment that the row got
    probability_column: str | None = None  # without `probabilities`, one that could not be trusted
    periods: Indices | None = None  # ranks in time
    period_column: str | None = None
    export_bins: Indices | None = None  # if `export` wrote the table
    other_times: Mapping[str, Indices] = field(default_factory=dict)  # ranks, or -1 for a blank
    split: tuple[float, ...] | None = None  # the shares that the user says were meant


def rows_outside_an_export(table: Table) -> list[int]:
    """Find the subjects of an export whom its own results leave out, such as testers."""
    states = table.columns["state"] if _is_export(table) else []
    return [index for index, state in enumerate(states) if state in _NOT_ANALYSED]


def read_as_run(
    table: Table,
    usable: list[int],
    treatments: Indices,
    probability: str | None,
    cohort: str | None,
) -> AsRun:
    """Read the named columns, or an export's own, or those whose meaning is plain.

    An empty name for `probability` says that no column holds it.
    """
    export_bins = None
    if _is_export(table):
        cohort = cohort or "batch"
        probability = "probability" if probability is None else probability
        labels = [str(table.columns["bin"][index]) for index in usable]
        export_bins = np.unique(labels, return_inverse=True)[1]
    probabilities = _probabilities(table, probability, usable) if probability else None
    if probability is None:
        probability, probabilities = _likely_probabilities(table, usable, treatments)
    other_times = {}
    for column in table.like(Role.TIME) if cohort is None and probabilities is None else ():
        with suppress(UserError):  # it holds no times after all
            other_times[column] = _ranks(table, column, usable)
    periods = _ranks(table, cohort, usable) if cohort else None
    return AsRun(probabilities, probability or None, periods, cohort, export_bins, other_times)


def misfits(probabilities: Floats, treatments: Indices) -> dict[int, float]:
    """Find the treatments whose rows do not stand for all subjects, and the share that they do.

    A row that had a chance of 1 in 10 stands for ten subjects.
    """
    shares = np.bincount(treatments, 1 / probabilities) / len(treatments)
    variances = np.bincount(treatments, (1 - probabilities) / probabilities**2)
    slack = np.maximum(_ROUNDING, NO_ACCIDENT * np.sqrt(variances) / len(treatments))
    return {int(each): float(shares[each]) for each in np.flatnonzero(np.abs(shares - 1) > slack)}


def _is_export(table: Table) -> bool:
    return set(table.header) >= _EXPORT and {"bin", "batch", "state"} <= set(table.columns)


def _likely_probabilities(
    table: Table, usable: list[int], treatments: Indices
) -> tuple[str | None, Floats | None]:
    """Look for a column of probabilities. Its name is not enough, since a risk has one too."""
    doubtful = None
    for column in table.like(Role.PROBABILITY):
        doubtful = doubtful or column
        with suppress(UserError):
            probabilities = _probabilities(table, column, usable)
            if not misfits(probabilities, treatments):
                return column, probabilities
    return doubtful, None


def _probabilities(table: Table, column: str, usable: list[int]) -> Floats:
    values = read_numbers(table, column)
    for index in usable:
        if not isinstance(value := values[index], float) or not 1e-12 <= value <= 1:
            cell = shorten(table.columns[column][index])
            raise table.error(index, f"{column} must be above 0 and at most 1, not {cell}")
    return np.array([values[index] for index in usable], float)


def _ranks(table: Table, column: str, usable: list[int]) -> Indices:
    ranks = read_order(table, column)
    return np.array([-1 if ranks[index] is None else ranks[index] for index in usable], np.intp)
