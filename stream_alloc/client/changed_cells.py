"""Compares a table's outcomes with those sent before, and makes the corrections."""

import hashlib
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import msgspec

from stream_alloc.engine.intake import Intake
from stream_alloc.engine.items import OutcomeItem, ReportItem
from stream_alloc.engine.outcome_names import NamedOutcome, OutcomeNames
from stream_alloc.engine.outcomes import OutcomeRecord, Refused
from stream_alloc.inputs.wrappers import parse_object

Cells = dict[str, float | None]  # a subject's outcomes by id, or "" for one with none
TableEvent = tuple[int, bytes]  # after the number of its row
ArrivalTimes = Callable[[Collection[str]], Mapping[str, int | None]]  # of these subjects


class ChangedCell(NamedTuple):
    """One outcome that a table gives differently from before."""

    row: int
    subject: str
    name: str | None  # of the outcome, unless it is the primary one
    before: float | None
    after: float | None


@dataclass
class _OutcomeHistory:
    """What the record of one subject's outcome holds, and each part as a table last gave it."""

    record: OutcomeRecord = field(default_factory=OutcomeRecord)
    cells: Cells = field(default_factory=dict)
    changed: Cells = field(default_factory=dict)  # in the present table
    times: dict[str, int] = field(default_factory=dict)  # of the cells
    is_corrected_elsewhere: bool = False  # its last correction came from no table
    arrived: int | None = None  # the subject's time, if a window needs it

    def total(self, outcome: NamedOutcome, *, is_changed: bool = True) -> float | None:
        """Combine the cells that count for this outcome, with the changes or without."""
        cells = self.cells | self.changed if is_changed else self.cells
        counted = {id: value for id, value in cells.items() if self.counts(id, outcome)}
        times = self.times if outcome.window else {}
        return OutcomeRecord(counted, times=times).value(outcome.combine)

    def counts(self, id: str, outcome: NamedOutcome) -> bool:
        if outcome.window is None or self.arrived is None or id not in self.times:
            return True
        return outcome.window[0] <= self.times[id] - self.arrived <= outcome.window[1]


_Key = tuple[str, str | None]  # a subject, and an outcome's name


class ChangedCells:
    """Finds a table's changed outcomes, and turns them into corrections.

    A correction replaces a subject's whole outcome. So one from a table also lists the `cells` that
    it changed, which workers ignore, and the next table is compared with those.
    """

    def __init__(
        self,
        intake: Intake,
        table: Iterable[TableEvent],
        past: Iterable[tuple[int, bytes]],
        arrival_times: ArrivalTimes = lambda subjects: {},
    ) -> None:
        """Compare the table with `past`: the events sent about outcomes, each after its order."""
        self.found: list[ChangedCell] = []
        self._intake, self._arrival_times = intake, arrival_times
        self._outcomes = OutcomeNames(intake.definition.experiment)
        self._events = list(table)
        self._needless: set[int] = set()  # places among the events: each would only be rejected
        self._changed_at: dict[int, ChangedCell] = {}
        reports = {
            n: item for n, (_, body) in enumerate(self._events) if (item := self._read(body))
        }
        keys = set(map(_key, reports.values()))
        self._histories = self._recall(past, keys) if keys else {}
        self._compare(reports)

    def events(self, *, correct: bool, reason: str | None) -> Iterator[TableEvent]:
        """Yield the table's events. With `correct`, corrections replace the changed cells."""
        changes = self._changed_at if correct else {}
        left_out = self._needless | changes.keys()
        yield from (event for n, event in enumerate(self._events) if n not in left_out)
        self._find_arrivals(changes.values())
        for key, n in {(cell.subject, cell.name): n for n, cell in changes.items()}.items():
            row, body = self._events[n]
            # As the table has them, since an older experiment may spell the subject differently.
            given = parse_object(body) or {}
            common: dict[str, object] = {
                name: given[name] for name in ("subject", "by") if name in given
            }
            common["reason"] = reason or "a cell of the table was changed"
            for fields in self._corrections(key):
                yield row, msgspec.json.encode({"type": "correction"} | common | fields)

    def _corrections(self, key: _Key) -> Iterator[dict[str, Any]]:
        """Correct an outcome, and each other one that is made from its events and changes too."""
        history = self._histories[key]
        # The same table gives the same id, and a cell that is changed back a new one.
        facts = msgspec.json.encode([history.record.corrections, history.changed])
        id = f"table {hashlib.blake2b(facts, digest_size=8).hexdigest()}"
        for outcome in self._outcomes.changed_by("outcome", key[1]):
            total = history.total(outcome)
            fields = {"id": id, "value": total} | ({"name": outcome.name} if outcome.name else {})
            if outcome.name != key[1]:
                if total != history.total(outcome, is_changed=False):
                    yield fields
            elif any(history.counts(each, outcome) for each in history.changed):
                yield fields | {"cells": history.changed}

    def _find_arrivals(self, cells: Iterable[ChangedCell]) -> None:
        """Find where the changed subjects' windows begin, since a cell outside one never counts."""
        keys = [
            (cell.subject, cell.name)
            for cell in cells
            if any(each.window for each in self._outcomes.changed_by("outcome", cell.name))
        ]
        times = self._arrival_times({subject for subject, _ in keys}) if keys else {}
        for key in keys:
            self._histories[key].arrived = times.get(key[0])

    def _recall(
        self, past: Iterable[tuple[int, bytes]], keys: set[_Key]
    ) -> dict[_Key, _OutcomeHistory]:
        read = ((order, self._read(body, order), body) for order, body in past)
        kept = [(order, item, body) for order, item, body in read if item and _key(item) in keys]
        histories: defaultdict[_Key, _OutcomeHistory] = defaultdict(_OutcomeHistory)
        for _, report, body in sorted(kept, key=itemgetter(0)):
            self._add(histories[_key(report)], report, body)
        return dict(histories)

    def _add(self, history: _OutcomeHistory, report: OutcomeItem, body: bytes = b"") -> None:
        with suppress(Refused, msgspec.ValidationError):
            if not history.record.add(report, self._outcome_of(report).combine):
                return
            kind = report.kind if isinstance(report, ReportItem) else "outcome"
            if kind == "outcome":
                history.cells[_id(report)] = report.value
                _note_time(history, report)
            elif kind == "correction":
                cells = (parse_object(body) or {}).get("cells", {})
                history.is_corrected_elsewhere = not cells
                history.cells |= msgspec.convert(cells, Cells)

    def _compare(self, reports: dict[int, OutcomeItem]) -> None:
        seen, found = set(), {}
        for n, report in reports.items():
            key, id = _key(report), _id(report)
            history = self._histories.get(key)
            if not history or (key, id) in seen:  # a second row is the worker's to judge
                continue
            seen.add((key, id))
            if id not in history.cells:
                self._add(history, report)
            elif report.value != history.cells[id]:
                history.changed[id] = report.value
                found[n] = ChangedCell(self._events[n][0], *key, history.cells[id], report.value)
            elif report.value != history.record.outcomes.get(id):
                self._needless.add(n)
        for n, cell in found.items():
            history, outcome = self._histories[_key(reports[n])], self._outcome_of(reports[n])
            is_right = history.record.value(outcome.combine) == history.total(outcome)
            if history.is_corrected_elsewhere and is_right:
                self._needless.add(n)  # someone has made this correction already
            else:
                self._changed_at[n] = cell
                self.found.append(cell)

    def _outcome_of(self, report: OutcomeItem) -> NamedOutcome:
        return self._outcomes.changed_by("correction", _key(report)[1])[0]

    def _read(self, body: bytes, received: int | None = None) -> OutcomeItem | None:
        """Read an event about an outcome. One of the table's has yet to be received."""
        received = round(time.time() * 1000) if received is None else received
        item = self._intake.read(body, "outcomes", None, 0, received)
        return item if isinstance(item, OutcomeItem) else None


def _key(report: OutcomeItem) -> _Key:
    return report.subject, report.name if isinstance(report, ReportItem) else None


def _id(report: OutcomeItem) -> str:
    return (report.id if isinstance(report, ReportItem) else None) or ""


def _note_time(history: _OutcomeHistory, report: OutcomeItem) -> None:
    details = report.details if isinstance(report, ReportItem) else None
    if details and details.moment is not None:
        history.times[_id(report)] = details.moment
