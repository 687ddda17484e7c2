"""A finished trial, read from its table."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stream_alloc.backtest.as_run import AsRun, read_as_run, rows_outside_an_export
from stream_alloc.backtest.layout import TrialColumns
from stream_alloc.backtest.subject_rows import read_subject_rows
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.experiment.reading import shorten, unknown
from stream_alloc.files import columns
from stream_alloc.files.doubts import on_covariates, settle
from stream_alloc.files.encodings import fold
from stream_alloc.files.header import Wanted
from stream_alloc.files.numbers import read_numbers
from stream_alloc.files.roles import Role
from stream_alloc.files.tables import Hints, Table
from stream_alloc.files.times import read_order
from stream_alloc.policy import Bins, CovariateError
from stream_alloc.simulation.world import Floats

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

# More bad rows than this suggest a wrong column or experiment file, and not a few slips.
TOLERATED_SHARE = 0.05
_DEFAULT_BATCHES = 100

_NO_TREATMENT = "left out for an empty or unknown treatment"
_NO_BIN = "left out for covariates that fit no bin"
_NO_COHORT = "left out for an empty cohort"
_BAD_OUTCOME = "with an invalid outcome, which counts as missing"
_REJECTED = "with an outcome beyond the range, which is rejected"
_CLIPPED = "with an outcome beyond the range, which counts as its nearest end"
_BAD_DELAY = "with an invalid delay, taken as the deadline"


@dataclass(frozen=True)
class Trial:
    """A finished trial's subjects. Each array has an entry for each usable row of its table."""

    bins: Indices
    treatments: Indices
    outcomes: Floats  # as the engine would count them; NaN where missing or rejected
    written: Floats  # as the table has them, whatever the range
    rejected: Flags  # where `beyond_range` refuses the outcome
    delays: Indices  # in batches; one past the deadline stands for any that is late
    cohorts: Indices | None  # ranks in time
    batch_size: int | None  # where there are no cohorts
    rows: int  # in the table, usable or not
    notes: list[str]
    as_run: AsRun = field(default_factory=AsRun)

    def counted(self, experiment: Experiment) -> Floats:
        """The outcomes, with the experiment's stand-in for those that are missing."""
        if (stand_in := experiment.outcome.missing) == "ignore":
            return self.outcomes
        return np.where(np.isnan(self.outcomes) & ~self.rejected, stand_in, self.outcomes)

    @property
    def batches(self) -> int:
        if self.cohorts is None:
            return math.ceil(len(self.bins) / (self.batch_size or 1))
        return len(np.unique(self.cohorts))


def read_trial(experiment: Experiment, path: Path, layout: TrialColumns, hints: Hints) -> Trial:
    """Read a trial's table, noting the rows that do not fit the experiment."""
    _check(experiment, layout)
    named = filter(None, [layout.cohort, layout.delay_column, layout.probability])
    fields, missing = list(columns.covariate_fields(experiment)), layout.missing
    wanted = Wanted(
        [layout.treatment, layout.outcome, *fields, *named],
        words=[*columns.known_words(experiment), *layout.missing, *layout.recode],
        roles=[Role.TIME, Role.PROBABILITY, Role.STATE],
    )
    table, layout = read_subject_rows(
        path, wanted, hints, layout, fields, experiment.outcome.combine
    )
    settle(table, on_covariates(table, experiment, missing), as_is=layout.shaping.as_is)
    cohorts = read_order(table, layout.cohort) if layout.cohort else None
    treatments = _treatments(table, experiment, layout.treatment)
    bins = _bins(table, experiment, treatments)
    for index, cohort in enumerate(cohorts or ()):
        if cohort is None and bins[index] is not None:
            table.notes.add(_NO_COHORT, table.rows[index])
            bins[index] = None
    for index in rows_outside_an_export(table):
        table.notes.add("left out as outside the experiment's own results", table.rows[index])
        bins[index] = None
    usable = [index for index, bin in enumerate(bins) if bin is not None]
    written = _outcomes(table, experiment, layout, usable)
    beyond_range, within = experiment.outcome.beyond_range, written.clip(*experiment.outcome.range)
    is_beyond = (within != written) & ~np.isnan(written)
    outcomes = within if beyond_range == "clip" else np.where(is_beyond, np.nan, within)
    delays = _delays(table, experiment, layout, usable, outcomes.tolist())
    if not layout.skip_invalid:
        _refuse_many_faults(table)
    batch_size = layout.batch_size or math.ceil(len(usable) / _DEFAULT_BATCHES)
    trial = Trial(
        bins=np.array([bins[index] for index in usable], np.intp),
        treatments=np.array([treatments[index] for index in usable], np.intp),
        outcomes=outcomes,
        written=written,
        rejected=is_beyond if beyond_range == "reject" else np.zeros_like(is_beyond),
        delays=np.array(delays, np.intp),
        cohorts=np.array([cohorts[index] for index in usable], np.intp) if cohorts else None,
        batch_size=None if cohorts else batch_size,
        rows=len(table.rows),
        notes=table.notes.lines(),
    )
    has_value = ~np.isnan(trial.outcomes)
    if experiment.outcome.missing != "ignore" and has_value.any():
        has_value = ~trial.rejected
    for index, name in enumerate(experiment.treatments):
        if not has_value[trial.treatments == index].any():
            raise UserError(f"{table.name}: no usable row has an outcome of the treatment {name!r}")
    as_run = read_as_run(table, usable, trial.treatments, layout.probability, layout.cohort)
    return replace(trial, as_run=replace(as_run, split=_split(experiment, layout.split)))


def _check(experiment: Experiment, layout: TrialColumns) -> None:
    layout.check()
    check_delay(experiment, layout.delay)
    low, high = experiment.outcome.range
    for old, new in layout.recode.items():
        if not low <= new <= high:
            raise UserError(f"--recode: {old}={new:g} is outside the range {low:g} to {high:g}")


def check_delay(experiment: Experiment, delay: int | None) -> None:
    if (delay or 0) > experiment.deadline_batches:
        raise UserError(
            f"--delay {delay} is past the experiment's deadline of {experiment.deadline_batches} "
            "batches, so no outcome would count"
        )


def _split(experiment: Experiment, stated: dict[str, float]) -> tuple[float, ...] | None:
    """Each treatment's share, as --split states it. One that it leaves out has a share of 1."""
    shares = {fold(name): 1.0 for name in experiment.treatments}
    for name, share in stated.items():
        if fold(name) not in shares:
            raise UserError(f"--split: {unknown('treatment', name, experiment.treatments)}")
        if not 1e-9 <= share <= 1e9:
            raise UserError(f"--split: the share of {name!r} must be a positive number")
        shares[fold(name)] = share
    return tuple(shares[fold(name)] for name in experiment.treatments) if stated else None


def _treatments(table: Table, experiment: Experiment, column: str) -> list[int | None]:
    numbers = {name: index for index, name in enumerate(experiment.treatments)}
    names = columns.read_names(table, column, experiment.treatments)
    known = shorten(list(numbers))
    for row, name in zip(table.rows, names, strict=True):
        if name not in numbers:
            table.notes.add(_NO_TREATMENT, row, f"{shorten(name or '')} is not among {known}")
    return [numbers.get(name or "") for name in names]


def _bins(table: Table, experiment: Experiment, treatments: list[int | None]) -> list[int | None]:
    """Each row's bin, or None for a row that cannot be used."""
    locate, locate_group = Bins(experiment).locate, Bins(experiment, "balance").locate
    bins: list[int | None] = []
    rows = zip(table.rows, treatments, columns.read_covariates(table, experiment), strict=True)
    for row, treatment, covariates in rows:
        if treatment is None:
            bins.append(None)
            continue
        try:
            locate_group(covariates)  # these make no bins, but the engine needs them all the same
            bins.append(locate(covariates))
        except CovariateError as error:
            can_mend = error.remedy and capabilities_of(experiment).has_optional_covariates
            remedy = f"; {error.remedy} = true would keep it" if can_mend else ""
            table.notes.add(_NO_BIN, row, f"{error}{remedy}")
            bins.append(None)
    return bins


def _outcomes(
    table: Table, experiment: Experiment, layout: TrialColumns, usable: list[int]
) -> Floats:
    """Each usable row's outcome as the table has it, or NaN where there is no number."""
    values, _ = columns.read_outcomes(table, layout.outcome, layout.missing, layout.recode)
    low, high = experiment.outcome.range
    ends = f" from {low:g} to {high:g}" if experiment.outcome.is_bounded else ""
    fates = {"clip": _CLIPPED, "reject": _REJECTED, None: _BAD_OUTCOME}
    outcomes = []
    for index in usable:
        value, row = values[index], table.rows[index]
        outcomes.append(value if isinstance(value, float) else math.nan)
        if value is None:
            table.notes.add("with a missing outcome", row)
        elif not low <= outcomes[-1] <= high:
            fate = fates[experiment.outcome.beyond_range if isinstance(value, float) else None]
            cell = shorten(table.columns[layout.outcome][index])
            table.notes.add(fate, row, f"{cell} is not a number{ends}; see --missing and --recode")
    return np.array(outcomes)


def _delays(
    table: Table,
    experiment: Experiment,
    layout: TrialColumns,
    usable: list[int],
    outcomes: list[float],
) -> list[int]:
    """How many batches each usable row's outcome takes to come."""
    deadline = experiment.deadline_batches
    if not layout.delay_column:
        return [deadline if layout.delay is None else layout.delay] * len(usable)
    values, delays = read_numbers(table, layout.delay_column), []
    for index, outcome in zip(usable, outcomes, strict=True):
        value, row, delay = values[index], table.rows[index], deadline
        if math.isnan(outcome):
            pass  # it is awaited until the deadline
        elif value is None:
            table.notes.add("with no delay, taken as the deadline", row)
        elif isinstance(value, str) or value < 0:
            table.notes.add(_BAD_DELAY, row, shorten(value))
        else:
            delay = math.ceil(min(round(value / layout.batch_length, 9), deadline + 1))
        if delay > deadline:
            table.notes.add("with an outcome after the deadline, which the policy never sees", row)
        delays.append(delay)
    return delays


def _refuse_many_faults(table: Table) -> None:
    kinds = (_NO_TREATMENT, _NO_BIN, _NO_COHORT, _BAD_OUTCOME, _REJECTED, _BAD_DELAY)
    counts = {kind: len(table.notes.rows.get(kind, ())) for kind in kinds}
    if sum(counts.values()) > TOLERATED_SHARE * len(table.rows):
        worst = table.notes.line(max(counts, key=counts.__getitem__))
        raise UserError(
            f"{table.name}: too many of its {len(table.rows):,} rows do not fit the experiment: "
            f"{worst}. To go on all the same, give --skip-invalid"
        )
