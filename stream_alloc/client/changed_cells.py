"""Compares a table's outcomes with those sent before, and makes the corrections."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

import msgspec

from stream_alloc.engine.intake import Intake
from stream_alloc.engine.items import OutcomeItem, ReportItem
from stream_alloc.engine.outcomes import OutcomeRecord, Refused
from stream_alloc.inputs.wrappers import parse_object

Cells = dict[str, float | None]  # a subject's outcomes by id, or "" for one with none
TableEvent = tuple[int, bytes]  # after the number of its row


class ChangedCell(NamedTuple):
    """One outcome that a table gives differently from before."""

    row: int
    subject: str
    before: float | None
    after: float | None


@dataclass
class _OutcomeHistory:
    """What a subject's record holds, and each outcome as a table last gave it."""

    record: OutcomeRecord = field(default_factory=OutcomeRecord)
    cells: Cells = field(default_factory=dict)
    is_corrected_elsewhere: bool = False  # its last correction came from no table


class ChangedCells:
    """Finds a table's changed outcomes, and turns them into corrections.

    A correction replaces a subject's whole outcome. So one from a table also lists the `cells` that
    it changed, which workers ignore, and the next table is compared with those.
    """

    def __init__(
        self, intake: Intake, table: Iterable[TableEvent], past: Iterable[tuple[int, bytes]]
    ) -> None:
        """Compare the table with `past`: the events sent about outcomes, each after its order."""
        self.found: list[ChangedCell] = []
        self._intake = intake
        self._combine = intake.definition.experiment.outcome.combine or "first"
        self._events = list(table)
        self._changed: defaultdict[str, Cells] = defaultdict(dict)
        self._needless: set[int] = set()  # places among the events: each would only be rejected
        self._changed_at: set[int] = set()
        reports = {
            n: item for n, (_, body) in enumerate(self._events) if (item := self._read(body))
        }
        subjects = {report.subject for report in reports.values()}
        self._histories = self._recall(past, subjects) if subjects else {}
        self._compare(reports)

    def events(self, *, correct: bool, reason: str | None) -> Iterator[TableEvent]:
        """Yield the table's events. With `correct`, corrections replace the changed cells."""
        left_out = self._needless | (self._changed_at if correct else set())
        yield from (event for n, event in enumerate(self._events) if n not in left_out)
        rows = {cell.subject: cell.row for cell in self.found} if correct else {}
        bodies = dict(self._events) if rows else {}
        for subject, row in rows.items():
            history, cells = self._histories[subject], self._changed[subject]
            # The same table gives the same id, and a cell that is changed back a new one.
            facts = msgspec.json.encode([history.record.corrections, cells])
            event = {
                "type": "correction",
                # As the table spells it, since an older experiment may read that differently.
                "subject": (parse_object(bodies[row]) or {}).get("subject", subject),
                "id": f"table {hashlib.blake2b(facts, digest_size=8).hexdigest()}",
                "value": self._total(subject),
                "reason": reason or "a cell of the table was changed",
                "cells": cells,
            }
            yield row, msgspec.json.encode(event)

    def _recall(
        self, past: Iterable[tuple[int, bytes]], subjects: set[str]
    ) -> dict[str, _OutcomeHistory]:
        read = ((order, self._read(body), body) for order, body in past)
        kept = [
            (order, item, body) for order, item, body in read if item and item.subject in subjects
        ]
        histories: defaultdict[str, _OutcomeHistory] = defaultdict(_OutcomeHistory)
        for _, report, body in sorted(kept, key=itemgetter(0)):
            self._add(histories[report.subject], report, body)
        return dict(histories)

    def _add(self, history: _OutcomeHistory, report: OutcomeItem, body: bytes = b"") -> None:
        with suppress(Refused, msgspec.ValidationError):
            if not history.record.add(report, self._combine):
                return
            kind = report.kind if isinstance(report, ReportItem) else "outcome"
            if kind == "outcome":
                history.cells[_id(report)] = report.value
            elif kind == "correction":
                cells = (parse_object(body) or {}).get("cells", {})
                history.is_corrected_elsewhere = not cells
                history.cells |= msgspec.convert(cells, Cells)

    def _compare(self, reports: dict[int, OutcomeItem]) -> None:
        seen, found = set(), {}
        for n, report in reports.items():
            history, id = self._histories.get(report.subject), _id(report)
            if not history or (report.subject, id) in seen:  # a second row is the worker's to judge
                continue
            seen.add((report.subject, id))
            if id not in history.cells:
                self._add(history, report)
            elif report.value != history.cells[id]:
                self._changed[report.subject][id] = report.value
                row = self._events[n][0]
                found[n] = ChangedCell(row, report.subject, history.cells[id], report.value)
            elif report.value != history.record.outcomes.get(id):
                self._needless.add(n)
        for n, cell in found.items():
            history, total = self._histories[cell.subject], self._total(cell.subject)
            if history.is_corrected_elsewhere and history.record.value(self._combine) == total:
                self._needless.add(n)  # someone has made this correction already
            else:
                self._changed_at.add(n)
                self.found.append(cell)

    def _total(self, subject: str) -> float | None:
        cells = self._histories[subject].cells | self._changed[subject]
        return OutcomeRecord(cells).value(self._combine)

    def _read(self, body: bytes) -> OutcomeItem | None:
        item = self._intake.read(body, "outcomes", None, 0)
        return item if isinstance(item, OutcomeItem) else None


def _id(report: OutcomeItem) -> str:
    return (report.id if isinstance(report, ReportItem) else None) or ""
