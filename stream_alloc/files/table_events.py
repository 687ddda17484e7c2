"""A table of subjects as arrival and outcome events."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, compress
from pathlib import Path
from typing import NamedTuple

import msgspec

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.experiment.reading import shorten, unknown
from stream_alloc.files import columns, doubts, sending_doubts
from stream_alloc.files.doubts import Doubt
from stream_alloc.files.encodings import fold
from stream_alloc.files.event_times import EventTimes, time_headings
from stream_alloc.files.header import Wanted
from stream_alloc.files.lines import FRAME
from stream_alloc.files.numbers import read_numbers
from stream_alloc.files.outcome_columns import OutcomeColumn, OutcomeFinder
from stream_alloc.files.roles import Role
from stream_alloc.files.shaping import Shaping, read_shaped
from stream_alloc.files.tables import ColumnSource, Hints
from stream_alloc.inputs.fields import baseline_fields

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xls", ".parquet")
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_USUAL_IDS = ("outcome_id", "outcome id", "id")


class EventColumns(NamedTuple):
    """Which columns hold what. `kind` limits the events to "arrival" or "outcome"."""

    subject: str = "subject"
    outcome: str | Sequence[str] | None = None  # each as COLUMN or NAME=COLUMN
    kind: str | None = None
    missing: Sequence[str] = ()
    recode: Mapping[str, float] = {}
    outcome_id: str | None = None
    allowed: str | None = None
    forced: str | None = None
    shaping: Shaping = Shaping()
    arrival_time: str | None = None
    by: str | None = None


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
        *,
        began_earlier: bool = False,
    ) -> None:
        """`began_earlier` says that an earlier release may have sent tables to the experiment."""
        self._experiment, self._layout = experiment, layout
        fields, baselines = list(columns.covariate_fields(experiment)), baseline_fields(experiment)
        others = [layout.outcome_id, layout.allowed, layout.forced, layout.arrival_time, layout.by]
        required = [layout.subject, *filter(None, others)]
        taken = set(map(fold, [*fields, *baselines, *required]))
        chosen = [layout.outcome] if isinstance(layout.outcome, str) else layout.outcome or ()
        self._finder = finder = OutcomeFinder(experiment, chosen, taken)
        self._headings = _headings(experiment, layout, finder, taken)
        wanted = Wanted(
            [layout.subject, *finder.required, *required[1:]],
            [*fields, *baselines, *finder.optional, *chain(*self._headings.values())],
            [*columns.known_words(experiment), *finder.names, *layout.missing, *layout.recode],
            roles=[Role.TREATMENT, Role.GROUP, Role.FORM_STATE],
        )
        traits = [*fields, *baselines]
        self._table = table = read_shaped(
            path, wanted, hints, layout.shaping, layout.subject, traits
        )
        self.notes = table.notes
        self._subjects = columns.read_subjects(table, layout.subject)
        is_enrolling = layout.kind == "arrival"
        self._outcomes = [] if is_enrolling else finder.read(table, layout.missing, layout.recode)
        self.has_outcomes = bool(self._outcomes)
        self.has_arrivals = self._has_arrivals(fields, baselines)
        if not self.has_arrivals and not self.has_outcomes:
            raise UserError(f"{table.name} has no column of outcomes; name it with --outcome")
        self._covariates = self._read_covariates(baselines) if self.has_arrivals else None
        self._terms = self._read_terms() if self.has_arrivals else {}
        self._ids = self._read_ids() if self.has_outcomes else None
        self._times = EventTimes(
            table, experiment, self._column("time"), self._column("arrival-time")
        )
        senders = self._column("by")
        self._senders = columns.read_names(table, senders, ()) if senders else None
        doubts.settle(table, self._doubts(look_up, began_earlier), as_is=layout.shaping.as_is)

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        """Yield each event, after the number of its row."""
        for index, row in enumerate(self._table.rows):
            if not self._subjects[index]:
                self.notes.add("not sent, having no subject", row)
                continue
            outcomes = list(self._outcomes_at(index))
            if arrival := self._arrival_at(index, has_outcome=bool(outcomes)):
                yield row, arrival
            yield from ((row, outcome) for outcome in outcomes)
            if self._outcomes and not outcomes:
                self.notes.add("with no outcome yet, so none was sent", row)

    def _arrival_at(self, index: int, *, has_outcome: bool) -> bytes | None:
        if self._covariates is None:
            return None
        covariates = self._covariates[index]
        terms = {field: cells[index] for field, cells in self._terms.items()}
        needs_covariates = any(not each.allow_missing for each in self._experiment.covariates)
        if needs_covariates and has_outcome and not covariates and not any(terms.values()):
            self.notes.add("sent as an outcome only, having no covariates", self._table.rows[index])
            return None
        time = self._times.of_arrival(index)
        return self._event("arrival", index, {"covariates": covariates}, **terms, time=time)

    def _outcomes_at(self, index: int) -> Iterator[bytes]:
        for column in self._outcomes:
            name, value = column.names[index], column.values[index]
            if isinstance(value, str):
                advice = "give it a number with --recode, or list it in --missing"
                what, example = "with an outcome that is no number", f"{shorten(value)}; {advice}"
                self.notes.add(what, self._table.rows[index], example)
            if value is not None or column.is_missing[index]:
                id = self._ids[index] if self._ids and self._takes_id(name) else None
                time = self._times.of_outcome(name, index)
                yield self._event(
                    "outcome", index, {"value": value}, id=id or None, name=name, time=time
                )

    def _event(self, kind: str, index: int, content: dict[str, object], **more: object) -> bytes:
        """Write a row's event, with those of the `more` fields that are not None."""
        more["by"] = self._senders[index] if self._senders else None
        given = {field: value for field, value in more.items() if value is not None}
        event = {"type": kind, "subject": self._subjects[index], **content, **given}
        return msgspec.json.encode(event)

    def _column(self, option: str) -> str | None:
        return columns.only_one(self._table, self._headings[option], f"--{option}")

    def _has_arrivals(self, fields: list[str], baselines: list[str]) -> bool:
        """Say whether the table's rows are arrivals.

        In doubt it refuses the table, since an outcome that was taken for an arrival would enrol
        someone.
        """
        table, kind = self._table, self._layout.kind
        absent = [name for name in fields if name not in table.columns]
        if kind == "outcome" or (self.has_outcomes and absent == fields):
            return False
        names = [name for name in table.header if name]
        if absent:
            advice = "" if kind else "; for outcomes alone give --type outcome and --outcome"
            raise UserError(f"{table.name}: {unknown('column', absent[0], names[:1000])}{advice}")
        options = ("allowed", "forced", "arrival-time", "by")
        known = [*baselines, *(each for option in options for each in self._headings[option])]
        if self._finder.outcomes.has_windows:
            known += self._headings["time"]
        others = [name for name in names if fold(name) not in map(fold, known)]
        if not fields and not kind and len(others) > 1:
            raise UserError(
                f"{table.name}: give --type arrival to enrol its subjects, or name its column of "
                "outcomes with --outcome"
            )
        return True

    def _read_covariates(self, baselines: list[str]) -> list[dict[str, object]]:
        table = self._table
        covariates = list(columns.read_covariates(table, self._experiment))
        for name in baselines:
            if name not in table.columns:
                self.notes.remarks.append(
                    f"The table has no column {name}, so no baseline was sent"
                )
            elif name not in columns.covariate_fields(self._experiment):
                for row, each, number in zip(
                    table.rows, covariates, read_numbers(table, name), strict=True
                ):
                    if isinstance(number, float):
                        each[name] = number
                    elif number is not None:
                        self.notes.add(
                            f"sent without its {name}, which is no number", row, shorten(number)
                        )
        return covariates

    def _read_terms(self) -> dict[str, Sequence[object]]:
        table, treatments = self._table, self._experiment.treatments
        terms: dict[str, Sequence[object]] = {}
        if column := self._column("allowed"):
            terms["allowed"] = columns.read_allowed(table, column, treatments)
        if column := self._column("forced"):
            terms["forced"] = columns.read_forced(table, column, treatments)
        if capabilities_of(self._experiment).takes_terms:
            return terms
        for field, cells in terms.items():
            for row in compress(table.rows, cells):
                self.notes.add(f"sent without `{field}`, which needs edition 2", row)
        return {}

    def _read_ids(self) -> list[str] | None:
        names = {name for column in self._outcomes for name in column.names}
        if not any(map(self._takes_id, names)):
            return None
        if column := self._column("outcome-id"):
            return columns.read_subjects(self._table, column, "outcome's id")
        made = (each for name in names for each in self._finder.made_from(name))
        combine = min(each.rules.combine or "" for each in made if each.combine != "first")
        raise UserError(
            f'{self._table.name}: with combine = "{combine}" each outcome needs an id, such as an '
            "order's number; name its column with --outcome-id"
        )

    def _takes_id(self, name: str | None) -> bool:
        made = self._finder.made_from(name)
        return bool(self._layout.outcome_id) or any(each.combine != "first" for each in made)

    def _doubts(self, look_up: sending_doubts.LookUp, began_earlier: bool) -> Iterator[Doubt]:
        table, subjects, layout = self._table, self._subjects, self._layout
        yield from sending_doubts.on_respelt_subjects(
            table, layout.subject, look_up, began_earlier=began_earlier
        )
        if began_earlier and self._ids and (ids := self._column("outcome-id")):
            yield from sending_doubts.on_respelt_outcome_ids(table, ids, subjects, look_up)
        for column in self._outcomes:
            if not layout.shaping.time:
                yield from self._doubts_on_order(column)
            yield from doubts.on_unfilled_forms(table, column.heading)
        names = {name for column in self._outcomes for name in column.names}
        yield from self._times.doubts(names, has_arrivals=self.has_arrivals)
        if self._covariates is not None:
            yield from sending_doubts.on_a_row_of_labels(table, subjects)
            yield from sending_doubts.on_treatments(
                table, self._experiment, subjects, look_up, has_outcomes=self.has_outcomes
            )
            yield from doubts.on_covariates(table, self._experiment, layout.missing)
            # Rows that have ids or times of their own are meant to be one subject's several.
            may_return = bool(self._ids or layout.shaping.time)
            yield from sending_doubts.on_shared_ids(
                table, subjects, self._covariates, may_return=may_return
            )

    def _doubts_on_order(self, column: OutcomeColumn) -> Iterator[Doubt]:
        """Look for outcomes that go by the rows' order. Under a window, `last` goes by time."""
        for name in dict.fromkeys(column.names):
            for outcome in self._finder.made_from(name)[:1]:
                if not (outcome.window and outcome.combine == "last" and self._times.has(name)):
                    cells = zip(column.names, column.values, strict=True)
                    values = [value if each == name else None for each, value in cells]
                    yield from sending_doubts.on_several_outcomes(
                        self._table, self._subjects, values, outcome.combine
                    )


def _headings(
    experiment: Experiment, layout: EventColumns, finder: OutcomeFinder, taken: set[str]
) -> dict[str, list[str]]:
    """List, for each option, the column that it names or else those that it would usually be."""
    taken = taken | set(map(fold, [*finder.required, *finder.names]))

    def usual(given: str | None, *names: str) -> list[str]:
        return [given] if given else [name for name in names if fold(name) not in taken]

    is_edition_2 = capabilities_of(experiment).takes_terms
    return {
        "allowed": usual(layout.allowed, "allowed"),
        "forced": usual(layout.forced, "forced"),
        "outcome-id": usual(layout.outcome_id, *_USUAL_IDS) if is_edition_2 else [],
        "time": usual(layout.shaping.time, "time") if is_edition_2 else [],
        "arrival-time": usual(layout.arrival_time, *time_headings("arrival"))
        if is_edition_2
        else [],
        "by": usual(layout.by, "by") if is_edition_2 else [],
        "own times": usual(None, *chain(*map(time_headings, finder.names))),
    }
