"""A table of subjects as arrival and outcome events."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import msgspec

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.reading import shorten, unknown
from stream_alloc.files import columns
from stream_alloc.files.header import Wanted
from stream_alloc.files.tables import Hints, Table, read_table

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xls", ".parquet")
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_USUAL_OUTCOMES = ("outcome", "value")


class EventColumns(NamedTuple):
    """Which columns hold what. `kind` limits the events to "arrival" or "outcome"."""

    subject: str
    outcome: str | None
    kind: str | None
    missing: Sequence[str]
    recode: dict[str, float]


def is_table(path: Path) -> bool:
    """Whether it is not JSON Lines. A pipe cannot be looked into, and is taken for JSON Lines."""
    suffix = path.suffix.lower()
    if suffix in _TABLE_SUFFIXES or suffix in _JSON_SUFFIXES or not path.is_file():
        return suffix in _TABLE_SUFFIXES
    try:
        with path.open("rb") as file:
            start = file.read(4096).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
    except OSError:
        return False  # the reader of lines will say why
    return bool(start) and not start.startswith((b"{", b"["))


class TableEvents:
    """Reads the whole table first, so that an ambiguous one sends nothing."""

    def __init__(
        self, experiment: Experiment, path: Path, layout: EventColumns, hints: Hints
    ) -> None:
        fields = list(columns.covariate_fields(experiment))
        usual = [name for name in _USUAL_OUTCOMES if name not in fields]
        wanted = Wanted(
            [layout.subject, *([layout.outcome] if layout.outcome else [])],
            [*fields, *([] if layout.outcome else usual)],
            [*columns.known_words(experiment), *layout.missing, *layout.recode],
        )
        table = read_table(path, wanted, hints)
        outcome = None if layout.kind == "arrival" else layout.outcome or _only_one(table, usual)
        self.notes, self._rows = table.notes, table.rows
        self._subjects = columns.read_subjects(table, layout.subject)
        self._covariates = None
        if _has_arrivals(table, fields, outcome, layout):
            self._covariates = list(columns.read_covariates(table, experiment))
        elif outcome is None:
            raise UserError(f"{table.name} has no column of outcomes; name it with --outcome")
        self._has_fields = bool(fields)
        self._outcomes = None
        if outcome is not None:
            self._outcomes = columns.read_outcomes(table, outcome, layout.missing, layout.recode)

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        """Each event, after the number of its row."""
        outcomes = zip(*self._outcomes, strict=True) if self._outcomes else repeat((None, False))
        arrivals = self._covariates or repeat(None)
        rows = zip(self._rows, self._subjects, arrivals, outcomes, strict=False)
        for row, subject, covariates, (value, is_missing) in rows:
            if not subject:
                self.notes.add("not sent, having no subject", row)
                continue
            has_outcome = value is not None or is_missing
            if covariates == {} and self._has_fields and has_outcome:
                self.notes.add("sent as an outcome only, having no covariates", row)
            elif covariates is not None:
                yield row, _event("arrival", subject, covariates=covariates)
            if has_outcome:
                yield (
                    row,
                    _event("outcome", subject, value=value),
                )
            elif self._outcomes:
                self.notes.add("with no outcome yet, so none was sent", row)


def _event(kind: str, subject: str, **fields: object) -> bytes:
    return msgspec.json.encode({"type": kind, "subject": subject, **fields})


def _only_one(table: Table, names: list[str]) -> str | None:
    found = [name for name in names if name in table.columns]
    if len(found) > 1:
        raise UserError(f"{table.name} has the columns {shorten(found)}; choose with --outcome")
    return found[0] if found else None


def _has_arrivals(
    table: Table, fields: list[str], outcome: str | None, layout: EventColumns
) -> bool:
    """Never by a wide guess: an outcome that was taken for an arrival would enrol someone."""
    absent = [name for name in fields if name not in table.columns]
    if layout.kind == "outcome" or (outcome and absent == fields):
        return False
    names = [name for name in table.header if name]
    if absent:
        advice = "" if layout.kind else "; for outcomes alone give --type outcome and --outcome"
        raise UserError(f"{table.name}: {unknown('column', absent[0], names[:1000])}{advice}")
    if not fields and not layout.kind and len(names) > 1:
        raise UserError(
            f"{table.name}: give --type arrival to enrol its subjects, or name its column of "
            "outcomes with --outcome"
        )
    return True
