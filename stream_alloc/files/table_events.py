"""A table of subjects as arrival and outcome events."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress, repeat
from pathlib import Path
from typing import NamedTuple

import msgspec

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.experiment.reading import shorten, unknown
from stream_alloc.files import columns, doubts, sending_doubts
from stream_alloc.files.encodings import fold
from stream_alloc.files.header import Wanted
from stream_alloc.files.lines import FRAME
from stream_alloc.files.roles import Role
from stream_alloc.files.shaping import Shaping, read_shaped
from stream_alloc.files.tables import ColumnSource, Hints, Table

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xls", ".parquet")
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_USUAL_OUTCOMES = ("outcome", "value")
_USUAL_IDS = ("outcome_id", "outcome id", "id")


class EventColumns(NamedTuple):
    """Which columns hold what. `kind` limits the events to "arrival" or "outcome"."""

    subject: str = "subject"
    outcome: str | None = None
    kind: str | None = None
    missing: Sequence[str] = ()
    recode: Mapping[str, float] = {}
    outcome_id: str | None = None
    allowed: str | None = None
    forced: str | None = None
    shaping: Shaping = Shaping()


def is_table(path: Path) -> bool:
    """Whether a file holds a table, and not JSON Lines.

    A pipe cannot be looked into, and is taken for JSON Lines.
    """
    suffix = path.suffix.lower()
    if suffix in _TABLE_SUFFIXES or suffix in _JSON_SUFFIXES or not path.is_file():
        return suffix in _TABLE_SUFFIXES
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError:
        return False  # the reader of lines will say why
    if FRAME.match(start) and start[5:6] == b"{":
        return False
    start = start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
    return bool(start) and not start.startswith((b"{", b"["))


class TableEvents:
    """Turns a table's rows into arrival and outcome events.

    It reads the whole table first, so that an ambiguous one sends nothing.
    """

    def __init__(
        self,
        experiment: Experiment,
        path: Path | ColumnSource,
        layout: EventColumns,
        hints: Hints,
        look_up: sending_doubts.LookUp = lambda subject: None,
    ) -> None:
        fields = list(columns.covariate_fields(experiment))
        named = [layout.subject, layout.outcome, layout.outcome_id, layout.allowed, layout.forced]
        required = [name for name in named if name]
        taken = set(map(fold, [*fields, *required]))

        def usual(given: str | None, *names: str) -> list[str]:
            return [given] if given else [name for name in names if name not in taken]

        outcomes = usual(layout.outcome, *_USUAL_OUTCOMES)
        allowed, forced = usual(layout.allowed, "allowed"), usual(layout.forced, "forced")
        needs_ids = experiment.outcome.combine not in (None, "first")
        ids = usual(layout.outcome_id, *_USUAL_IDS) if needs_ids or layout.outcome_id else []
        wanted = Wanted(
            required,
            [*fields, *outcomes, *ids, *allowed, *forced],
            [*columns.known_words(experiment), *layout.missing, *layout.recode],
            roles=[Role.TREATMENT, Role.GROUP, Role.FORM_STATE],
        )
        table = read_shaped(path, wanted, hints, layout.shaping, layout.subject, fields)
        self._table = table
        self.notes = table.notes
        outcome = None if layout.kind == "arrival" else _only_one(table, outcomes, "--outcome")
        self.has_outcomes = outcome is not None
        self._subjects = columns.read_subjects(table, layout.subject)
        self._covariates = None
        self._terms: dict[str, Sequence[object]] = {}
        self.has_arrivals = _has_arrivals(table, fields, outcome, layout)
        if self.has_arrivals:
            self._covariates = list(columns.read_covariates(table, experiment))
            self._read_terms(experiment, allowed, forced)
        elif outcome is None:
            raise UserError(f"{table.name} has no column of outcomes; name it with --outcome")
        self._needs_covariates = any(not each.allow_missing for each in experiment.covariates)
        self._outcomes, self._ids = None, None
        if outcome is not None:
            self._outcomes = columns.read_outcomes(table, outcome, layout.missing, layout.recode)
            if column := _only_one(table, ids, "--outcome-id"):
                self._ids = columns.read_subjects(table, column, "outcome's id")
            elif needs_ids:
                raise UserError(
                    f'{table.name}: with combine = "{experiment.outcome.combine}" each outcome '
                    "needs an id, such as an order's number; name its column with --outcome-id"
                )
        found = self._doubts(experiment, layout, outcome, look_up)
        doubts.settle(table, found, as_is=layout.shaping.as_is)

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        """Each event, after the number of its row."""
        outcomes = zip(*self._outcomes, strict=True) if self._outcomes else repeat((None, False))
        arrivals = self._covariates or repeat(None)
        rows = zip(self._table.rows, self._subjects, arrivals, outcomes, strict=False)
        for index, (row, subject, covariates, (value, is_missing)) in enumerate(rows):
            if not subject:
                self.notes.add("not sent, having no subject", row)
                continue
            has_outcome = value is not None or is_missing
            terms = {
                k: cells[index] for k, cells in self._terms.items() if cells[index] is not None
            }
            if covariates == {} and self._needs_covariates and has_outcome and not terms:
                self.notes.add("sent as an outcome only, having no covariates", row)
            elif covariates is not None:
                yield row, _event("arrival", subject, covariates=covariates, **terms)
            if isinstance(value, str):
                advice = "give it a number with --recode, or list it in --missing"
                self.notes.add(
                    "with an outcome that is no number", row, f"{shorten(value)}; {advice}"
                )
            if has_outcome:
                id = {"id": self._ids[index]} if self._ids and self._ids[index] else {}
                yield row, _event("outcome", subject, value=value, **id)
            elif self._outcomes:
                self.notes.add("with no outcome yet, so none was sent", row)

    def _doubts(
        self,
        experiment: Experiment,
        layout: EventColumns,
        outcome: str | None,
        look_up: sending_doubts.LookUp,
    ) -> Iterator[doubts.Doubt]:
        table, subjects = self._table, self._subjects
        yield from sending_doubts.on_restyled_ids(table, layout.subject, look_up)
        if outcome and self._outcomes:
            if not layout.shaping.time:
                values, combine = self._outcomes[0], experiment.outcome.combine
                yield from sending_doubts.on_several_outcomes(table, subjects, values, combine)
            yield from doubts.on_unfilled_forms(table, outcome)
        if self._covariates is not None:
            yield from sending_doubts.on_a_row_of_labels(table, subjects)
            yield from sending_doubts.on_treatments(
                table, experiment, subjects, look_up, has_outcomes=self.has_outcomes
            )
            yield from doubts.on_covariates(table, experiment, layout.missing)
            # Rows that have ids or times of their own are meant to be one subject's several.
            may_return = bool(self._ids or layout.shaping.time)
            yield from sending_doubts.on_shared_ids(
                table, subjects, self._covariates, may_return=may_return
            )

    def _read_terms(self, experiment: Experiment, allowed: list[str], forced: list[str]) -> None:
        table, treatments = self._table, experiment.treatments
        if column := _only_one(table, allowed, "--allowed"):
            self._terms["allowed"] = columns.read_allowed(table, column, treatments)
        if column := _only_one(table, forced, "--forced"):
            self._terms["forced"] = columns.read_forced(table, column, treatments)
        if not capabilities_of(experiment).takes_terms:
            for field, cells in self._terms.items():
                for row in compress(table.rows, cells):
                    self.notes.add(f"sent without `{field}`, which needs edition 2", row)
            self._terms.clear()


def _event(kind: str, subject: str, **fields: object) -> bytes:
    return msgspec.json.encode({"type": kind, "subject": subject, **fields})


def _only_one(table: Table, names: list[str], option: str) -> str | None:
    """The one of these columns that the table has, if any. It refuses a table with several."""
    found = [name for name in names if name in table.asked]
    if len(found) > 1:
        raise UserError(f"{table.name} has the columns {shorten(found)}; choose with {option}")
    return found[0] if found else None


def _has_arrivals(
    table: Table, fields: list[str], outcome: str | None, layout: EventColumns
) -> bool:
    """Whether the table's rows are arrivals.

    In doubt it refuses the table, since an outcome that was taken for an arrival would enrol
    someone.
    """
    absent = [name for name in fields if name not in table.columns]
    if layout.kind == "outcome" or (outcome and absent == fields):
        return False
    names = [name for name in table.header if name]
    if absent:
        advice = "" if layout.kind else "; for outcomes alone give --type outcome and --outcome"
        raise UserError(f"{table.name}: {unknown('column', absent[0], names[:1000])}{advice}")
    others = {"allowed", "forced", *map(fold, [layout.allowed or "", layout.forced or ""])}
    if not fields and not layout.kind and sum(fold(name) not in others for name in names) > 1:
        raise UserError(
            f"{table.name}: give --type arrival to enrol its subjects, or name its column of "
            "outcomes with --outcome"
        )
    return True
