"""A disposable local copy of the assignments topic, for those who look up many subjects."""

import sqlite3
from collections.abc import Callable, Sequence

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.errors import UserError
from stream_alloc.events import ControlAction, Enrolment
from stream_alloc.experiment import Experiment
from stream_alloc.flow.assignment_headers import GIVE
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.tail import Tail
from stream_alloc.log.assignments import ReturnAnswers
from stream_alloc.log.background import Background
from stream_alloc.log.subject_table import scratch_index

_UNSAVED_ROWS = 1000
_TABLE = "CREATE TABLE assignments (subject BLOB UNIQUE, event, headers)"
# A later record has newer headers. One without `give` is only a first answer that a worker repeats.
_SAVE = """
    INSERT INTO assignments VALUES (?, ?, ?)
    ON CONFLICT (subject) DO UPDATE SET headers = excluded.headers WHERE ?
"""
_encode = msgspec.msgpack.Encoder().encode
_decode_headers = msgspec.msgpack.Decoder(list[tuple[str, bytes]]).decode


class AssignmentIndex:
    """Follows the assignments and the decisions, and so knows what each subject is given now.

    It needs no worker and no secret. Its rows are in a temporary SQLite file with a small cache.
    That file has no name, so it is gone however the process ends.
    """

    def __init__(
        self,
        broker: Broker,
        experiment: Experiment,
        on_action: Callable[[ControlAction], None] = lambda action: None,
        on_assignment: Callable[[str, ConsumerRecord], None] = lambda suffix, record: None,
    ) -> None:
        """The callbacks get each new control action and assignment, once the index has it."""
        self.background = Background()
        self.experiment = experiment  # the definition in force
        self.is_empty = True
        self._answers = ReturnAnswers(experiment, self.background)
        self._on_action, self._on_assignment = on_action, on_assignment
        self._tail = Tail(broker, {"assignments": None, "decisions": None}, self._note)
        self._unsaved: list[tuple[object, ...]] = []
        self._cursor = scratch_index(_TABLE)

    @property
    def has_read_history(self) -> bool:
        return self._tail.has_read_history

    async def run(self) -> None:
        """Follow the topics through every outage, until cancelled."""
        await self._tail.run()

    async def catch_up(self) -> None:
        """Wait until `run` has read all that was published before this call."""
        await self._tail.catch_up()

    def __contains__(self, subject: str) -> bool:
        return self._select("1", subject) is not None

    def look_up(self, subject: str, allowed: Sequence[str] | None = None) -> Enrolment | None:
        """Find a subject's assignment with what to give it now, or return None if it has none.

        `allowed` is a newer list than the one that the subject was enrolled with.
        """
        row = self._select("event, headers", subject)
        return self._answers.answer(row[0], _decode_headers(row[1]), allowed) if row else None

    def _select(self, columns: str, subject: str) -> sqlite3.Row | None:
        if self._unsaved:
            self._save()
        query = f"SELECT {columns} FROM assignments WHERE subject = ?"
        key = subject.encode(errors="surrogatepass")
        row: sqlite3.Row | None = self._cursor.execute(query, (key,)).fetchone()
        return row

    def _note(self, suffix: str, record: ConsumerRecord) -> None:
        if suffix == "decisions":
            self._note_decision(record)
        elif record.key and record.value:
            headers = record.headers
            row = record.key, record.value, _encode(headers), GIVE in dict(headers)
            self._unsaved.append(row)
            self.is_empty = False
            self._on_assignment(suffix, record)
            if len(self._unsaved) >= _UNSAVED_ROWS:
                self._save()

    def _note_decision(self, record: ConsumerRecord) -> None:
        background, known = self.background, len(self.background.actions)
        background.add(record.value or b"", record.timestamp, record.offset)
        if len(background.actions) == known:
            return
        if background.amended and background.amended is not self.experiment:
            self.experiment = background.amended
            self._answers = ReturnAnswers(self.experiment, background)
        self._on_action(next(reversed(background.actions.values())))

    def _save(self) -> None:
        # Never committed: nobody else reads the file, and a full cache spills to it all the same.
        try:
            self._cursor.executemany(_SAVE, self._unsaved)
        except sqlite3.OperationalError as error:
            raise UserError(
                f"the index of assignments cannot be written ({error}): make room in the folder "
                "for temporary files, or name another in TMPDIR"
            ) from None
        self._unsaved.clear()
