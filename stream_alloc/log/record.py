"""What a replay says of every subject, kept in SQLite so that it need not fit in memory."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, cast

import msgspec

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.items import AmendItem, ControlItem, Enrol, FinishItem, Observe
from stream_alloc.events import Assignment, ControlAction, Rejection, Status
from stream_alloc.experiment import Experiment
from stream_alloc.log.rejections import is_of_arrival
from stream_alloc.log.replay import ReplayedItem
from stream_alloc.log.subjects import BatchState, Report, Subject

_BUFFERED_ROWS = 2000
_TABLES = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE subjects (id, batch, bin, body);
    CREATE TABLE reports (id, body);
    CREATE TABLE turned_away (id PRIMARY KEY, reason) WITHOUT ROWID;
"""
_IN_ORDER = """
    SELECT s.rowid, s.body, r.body FROM subjects s LEFT JOIN reports r ON r.id = s.id
    ORDER BY s.batch, s.bin, s.rowid, r.rowid
"""
_encode = msgspec.msgpack.Encoder().encode
_subject = msgspec.msgpack.Decoder(Subject).decode
_report = msgspec.msgpack.Decoder(Report).decode


class Standing(NamedTuple):
    """What is kept of a bin's last status in a season."""

    recommended: str
    remaining: tuple[str, ...]
    assigned: int
    pending: int
    settled: int  # its first subjects, whose batches were counted, apart from the excluded

    @classmethod
    def of(cls, status: Status) -> "Standing":
        cells = status["treatments"]
        settled = sum(
            each["counted"] + each["missing"] + each.get("rejected", 0) - each.get("cut_short", 0)
            for each in cells.values()
        )
        remaining = tuple(name for name, each in cells.items() if each["active"])
        assigned = sum(each["assigned"] for each in cells.values())
        pending = sum(each["pending"] for each in cells.values())
        return cls(status["recommended"], remaining, assigned, pending, settled)


class Record:
    """It can be read, given more of the replay, and read again."""

    def __init__(self, experiment: Experiment, *, in_memory: bool = False) -> None:
        """`experiment` stands in until the replay gives the log's first definition."""
        self.first_experiment = experiment
        self.experiments = {1: experiment}  # the last definition of each season
        self.controls: list[ControlAction] = []  # apart from the learner's models
        self.models: Counter[int] = Counter()  # by season
        # With no name, SQLite makes a private file that is gone once it is closed.
        self._db = sqlite3.connect(":memory:" if in_memory else "", check_same_thread=False)
        self._db.executescript(_TABLES)
        self._subjects: list[tuple[str, int, int, bytes]] = []
        self._reports: list[tuple[str, bytes]] = []
        self._allocators: dict[Allocator[Any, Any], _Progress] = {}
        self._numbers: defaultdict[int, dict[str, int]] = defaultdict(dict)  # of bins, by season
        self._standings: defaultdict[int, dict[str, Standing]] = defaultdict(dict)
        self._amendments: set[str] = set()
        self._last_closed = 0
        self._restarts: dict[int, int] = {}  # the batch in which each season ended

    def __len__(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM subjects").fetchone()[0])

    def close(self) -> None:
        self._db.close()

    def follow(self, history: Iterable[ReplayedItem]) -> None:
        for replayed in history:
            stage, item = replayed.stage, replayed.item
            if not isinstance(stage, Allocator):
                if replayed.events:
                    self.note_rejections(e for e in replayed.events if e["type"] == "rejection")
                continue
            if (progress := self._allocators.get(stage)) is None:
                if not self._allocators:
                    self.first_experiment = self.experiments[1] = replayed.experiment_before
                progress = self._allocators[stage] = _Progress()
            if isinstance(item, Observe):
                report = Report.of(item, is_late=replayed.is_late)
                self._reports.append((item.outcome.subject, _encode(report)))
            elif isinstance(item, ControlItem):
                self._control(replayed, progress)
            elif isinstance(item, Enrol) and not item.is_repeat:
                self._enrol(item, replayed, progress)
            if len(self._subjects) + len(self._reports) >= _BUFFERED_ROWS:
                self._flush()
        self._flush()
        for allocator, progress in self._allocators.items():
            self._note_statuses(allocator.each_status())
            progress.first_pending = allocator.first_pending_batch()

    def note_rejections(self, rejections: Iterable[Rejection]) -> None:
        """An arrival that names no subject counts as one of its own."""
        rows = ((r["subject"] or r["id"], r["reason"]) for r in rejections if is_of_arrival(r))
        self._db.executemany("INSERT OR IGNORE INTO turned_away VALUES (?, ?)", rows)

    def turned_away(self) -> dict[str, int]:
        """By the reason for their first rejection: those who arrived and never got a treatment."""
        never = "FROM turned_away WHERE id NOT IN (SELECT id FROM subjects)"
        return dict(self._db.execute(f"SELECT reason, count(*) {never} GROUP BY reason"))

    @property
    def is_finished(self) -> bool:
        return bool(self._allocators) and all(p.is_finished for p in self._allocators.values())

    def has_pending(self) -> bool:
        return any(each.pending for each in self.standings(len(self.experiments)).values())

    def bins(self, season: int) -> list[str]:
        """Those in which anyone was randomised, in order."""
        numbers = self._numbers[season]
        return sorted(numbers, key=numbers.__getitem__)

    def standings(self, season: int) -> dict[str, Standing]:
        return {bin: self._standings[season][bin] for bin in self.bins(season)}

    def subjects(self) -> Iterator[Subject]:
        """In order of batch, then of bin, then of assignment."""
        self._db.execute("CREATE INDEX IF NOT EXISTS by_id ON reports (id)")
        seen: Counter[tuple[int, str]] = Counter()
        for _, rows in groupby(self._db.execute(_IN_ORDER), itemgetter(0)):
            subject = None
            for _, body, report in rows:
                subject = subject or _subject(body)
                if report:
                    subject.reports.append(_report(report))
            assert subject
            subject.settle(
                self._batch_state(subject, seen), self.experiments[subject.season].outcome
            )
            yield subject

    def _batch_state(self, subject: Subject, seen: Counter[tuple[int, str]]) -> BatchState:
        """A bin's batches are counted in order, so its status says how far that has got."""
        if subject.draw is None:
            return "forced" if subject.state == "forced" else "roll_out"
        seen[key := (subject.season, subject.bin)] += not subject.was_excluded_in_time
        if seen[key] <= self._standings[subject.season][subject.bin].settled:
            return "counted"
        return "pending" if subject.season == len(self.experiments) else "cut_short"

    def last_whole_batch(self, season: int) -> int:
        """Every bin's batches up to this one are counted, and none of them for being quick."""
        if season in self._restarts:
            return max(0, self._restarts[season] - 1 - self.experiments[season].deadline_batches)
        if not self.has_pending():  # a batch may be open, with all its subjects excluded
            return self._last_closed
        waiting = (each.first_pending for each in self._allocators.values())
        return min(waiting, default=1) - 1

    def _enrol(self, item: Enrol, replayed: ReplayedItem, progress: "_Progress") -> None:
        given, season = cast(Assignment, replayed.events[0]), replayed.season
        treatment = self.experiments[season].treatments.index(given["treatment"])
        subject = Subject(
            *(item.subject, given["bin"], given["batch"], treatment, given["probability"]),
            *(season, progress.amendment, replayed.draw, given.get("outside", "pending")),
        )
        self._subjects.append((item.subject, subject.batch, item.bin, _encode(subject)))
        if replayed.draw:
            self._numbers[season][subject.bin] = item.bin

    def _control(self, replayed: ReplayedItem, progress: "_Progress") -> None:
        item, season = replayed.item, replayed.season
        progress.is_finished |= isinstance(item, FinishItem)
        # Every partition sees every control event, and the first to get here notes it.
        is_news = season not in self.experiments
        if isinstance(item, AmendItem):
            progress.amendment = item.id
            if item.id not in self._amendments:
                self._amendments.add(item.id)
                self.experiments[season] = Experiment.model_validate_json(item.definition or b"")
        elif is_news:
            self.experiments[season] = self.experiments[season - 1]
        self._note_statuses(each for each in replayed.events if each["type"] == "status")
        for event in replayed.events:
            if event["type"] == "control" and event["action"] == "model":
                self.models[season] += 1
            elif event["type"] == "control":
                self.controls.append(event)
                if season > progress.season:
                    self._restarts[progress.season] = event["batch"]
        progress.season = season

    def _note_statuses(self, statuses: Iterable[Status]) -> None:
        for status in statuses:
            self._standings[status["season"]][status["bin"]] = Standing.of(status)
            self._last_closed = max(self._last_closed, status["batch"])

    def _flush(self) -> None:
        self._db.executemany("INSERT INTO subjects VALUES (?, ?, ?, ?)", self._subjects)
        self._db.executemany("INSERT INTO reports VALUES (?, ?)", self._reports)
        self._subjects.clear()
        self._reports.clear()


@dataclass
class _Progress:
    """Of one partition."""

    season: int = 1
    amendment: str | None = None
    is_finished: bool = False
    first_pending: int = 1  # a batch
