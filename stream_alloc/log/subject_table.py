"""Every subject of a replay and its reports, kept in SQLite so that they need not fit in memory."""

import sqlite3
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

import msgspec

from stream_alloc.events import Rejection
from stream_alloc.log.rejections import is_of_arrival
from stream_alloc.log.subjects import Report, Subject

_BUFFERED_ROWS = 2000
_TABLES = """
    CREATE TABLE subjects (id, season, batch, bin, body);
    CREATE TABLE reports (id, body);
    CREATE TABLE revised (id PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE unknown (id PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE turned_away (id PRIMARY KEY, reason) WITHOUT ROWID;
    CREATE TABLE returns (id, season, balance, PRIMARY KEY (id, balance)) WITHOUT ROWID;
"""
_WITH_REPORTS = """
    SELECT s.rowid, s.bin, s.body, r.body FROM subjects s LEFT JOIN reports r ON r.id = s.id
    WHERE {} ORDER BY s.batch, s.bin, s.rowid, r.rowid
"""
_encode = msgspec.msgpack.Encoder().encode
_decode_subject = msgspec.msgpack.Decoder(Subject).decode
_decode_report = msgspec.msgpack.Decoder(Report).decode

NumberedSubject = tuple[int, Subject]  # after the number of its bin


def scratch_database(*, in_memory: bool) -> sqlite3.Connection:
    """Open a database that nothing else can see, and that is gone once it is closed."""
    # With no name, SQLite makes a private file.
    database = sqlite3.connect(":memory:" if in_memory else "", check_same_thread=False)
    database.execute("PRAGMA journal_mode = OFF")
    return database


def scratch_index(table: str) -> sqlite3.Cursor:
    """Open such a database with one table, and a cache of 16 MiB for reading it at random."""
    database = scratch_database(in_memory=False)
    database.execute("PRAGMA cache_size = -16384")
    return database.execute(table)


class SubjectTable:
    """Stores subjects as a replay meets them, and reads them back with their reports.

    They come back in order of batch, then of bin, then of assignment.
    """

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._database.executescript(_TABLES)
        self._new_subjects: list[tuple[str, int, int, int, bytes]] = []
        self._new_reports: list[tuple[str, bytes]] = []
        self._size = 0
        self.unknown_subjects = 0  # whose outcomes were rejected, since they had not arrived
        self._has_further_reports = False

    def __len__(self) -> int:
        return self._size

    def add_subject(self, subject: Subject, bin: int) -> None:
        self._size += 1
        row = subject.id, subject.season, subject.batch, bin, _encode(subject)
        self._new_subjects.append(row)
        if len(self._new_subjects) >= _BUFFERED_ROWS:
            self._flush()

    def add_report(self, subject: str, report: Report) -> None:
        self._new_reports.append((subject, _encode(report)))
        if report.outcome is not None:
            self._has_further_reports = True
        if report.is_revision:
            self._database.execute("INSERT OR IGNORE INTO revised VALUES (?)", [subject])
        if len(self._new_reports) >= _BUFFERED_ROWS:
            self._flush()

    def add_rejection(self, rejection: Rejection) -> None:
        """Note an outcome whose subject never came, or an arrival that was turned away.

        An arrival that names no subject counts as its own.
        """
        if rejection["reason"] in ("unknown_subject", "too_many_waiting"):
            query = "INSERT OR IGNORE INTO unknown VALUES (?)"
            self.unknown_subjects += self._database.execute(query, [rejection["subject"]]).rowcount
        elif is_of_arrival(rejection) and rejection["reason"] != "not_in_traffic":
            row = rejection["subject"] or rejection["id"], rejection["reason"]
            self._database.execute("INSERT OR IGNORE INTO turned_away VALUES (?, ?)", row)

    def add_return(self, subject: str, season: int, balance: tuple[str, ...]) -> None:
        """Note the parts of the balancing covariates that a subject came back with."""
        query = "INSERT OR IGNORE INTO returns VALUES (?, ?, ?)"
        self._database.execute(query, (subject, season, _encode(balance)))

    def take_returns(self) -> Iterator[tuple[Subject, tuple[str, ...]]]:
        """Read the returns noted since the last call, within their subjects' own seasons."""
        if self._has_rows("returns"):
            self._index_ids()
            query = "SELECT body, balance FROM returns CROSS JOIN subjects USING (id, season)"
            for body, balance in self._database.execute(query):
                yield _decode_subject(body), tuple(msgspec.msgpack.decode(balance))
            self._database.execute("DELETE FROM returns")

    def everyone(self) -> Iterator[NumberedSubject]:
        return self._select("TRUE")

    def of_batches(self, season: int, batches: range) -> Iterator[NumberedSubject]:
        condition = "s.season = ? AND s.batch >= ? AND s.batch < ?"
        return self._select(condition, season, batches.start, batches.stop)

    def of_batch_and_bin(self, season: int, batch: int, bin: int) -> Iterator[NumberedSubject]:
        return self._select("s.season = ? AND s.batch = ? AND s.bin = ?", season, batch, bin)

    def revised(self, season: int) -> Iterator[NumberedSubject]:
        """Read the season's subjects who have been corrected or excluded."""
        if not self._has_rows("revised"):
            return iter(())
        self._index_ids()
        return self._select("s.id IN revised AND s.season = ?", season)

    def turned_away(self) -> dict[str, int]:
        """Count those who arrived and never got a treatment, by their first rejection's reason."""
        if not self._has_rows("turned_away"):
            return {}
        self._index_ids()
        query = """
            SELECT reason, count(*) FROM turned_away t
            WHERE NOT EXISTS (SELECT 1 FROM subjects s WHERE s.id = t.id) GROUP BY reason
        """
        return dict(self._database.execute(query))

    def _select(self, condition: str, *values: int) -> Iterator[NumberedSubject]:
        self._flush()
        # An index is made when it is first needed, which is quicker than growing it row by row.
        self._database.execute("CREATE INDEX IF NOT EXISTS in_order ON subjects (batch, bin)")
        self._database.execute("CREATE INDEX IF NOT EXISTS by_subject ON reports (id)")
        rows = self._database.execute(_WITH_REPORTS.format(condition), values)
        for (_, bin, body), joined in groupby(rows, itemgetter(0, 1, 2)):
            subject = _decode_subject(body)
            subject.history = subject.reports = [_decode_report(row[3]) for row in joined if row[3]]
            if self._has_further_reports:
                subject.reports = [each for each in subject.history if each.outcome is None]
            yield bin, subject

    def _has_rows(self, table: str) -> bool:
        return self._database.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchone() is not None

    def _index_ids(self) -> None:
        self._flush()
        self._database.execute("CREATE INDEX IF NOT EXISTS by_id ON subjects (id)")

    def _flush(self) -> None:
        self._database.executemany("INSERT INTO subjects VALUES (?,?,?,?,?)", self._new_subjects)
        self._database.executemany("INSERT INTO reports VALUES (?, ?)", self._new_reports)
        self._new_subjects.clear()
        self._new_reports.clear()
