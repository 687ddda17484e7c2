"""Who is in the experiment, since when, and under which definition, as a feed must know it."""

from operator import itemgetter

from aiokafka import ConsumerRecord

from stream_alloc.engine.items import Enrol, EnrolWithTerms
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.outcome_names import OutcomeNames
from stream_alloc.errors import UserError
from stream_alloc.experiment.wiring import Feed
from stream_alloc.flow.feed_mapping import FeedMapper
from stream_alloc.flow.intake_task import read_control
from stream_alloc.flow.output_buffer import BY_BIN, MANIFEST_KEY, decode_envelope
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.tail import Tail
from stream_alloc.log.background import Background
from stream_alloc.log.backlog import Backlog
from stream_alloc.log.following import scratch_space_errors
from stream_alloc.log.subject_table import scratch_index

_UNSAVED_ROWS = 20_000
_TABLE = "CREATE TABLE arrivals (subject TEXT PRIMARY KEY, time) WITHOUT ROWID"
_SAVE = "INSERT OR IGNORE INTO arrivals VALUES (?, ?)"  # the log may repeat a record
_FIND = "SELECT time FROM arrivals WHERE subject = ?"


class EnrolledSubjects:
    """Follows the control events, decisions and enrolments, for all of a worker's feeds.

    It finds the enrolments in `by-bin`, whose packed records cost far less to read than the
    assignments do. It may be run again after it was cancelled, and carries on where it was.
    """

    def __init__(self, broker: Broker, manifest: Manifest) -> None:
        self.intake = manifest.first_intake()  # the one in force
        self.is_empty = True
        self._background, self._last_control = Background(), -1
        self._tail = Tail(broker, dict.fromkeys(["control", "decisions", BY_BIN]), self._note)
        self._unsaved: dict[str, int] = {}
        self._cursor = scratch_index(_TABLE)

    @property
    def is_enrolling(self) -> bool:
        return self._background.enrolment in ("open", "roll_out")

    async def run(self) -> None:
        await self._tail.run()

    async def catch_up(self, backlog: Backlog | None = None) -> None:
        """Read all that has been published. With `backlog`, first wait for all that is due."""
        await self._tail.catch_up()
        if backlog:
            await backlog.cleared(self._last_control)
            await self._tail.catch_up()

    def mapper(self, feed: Feed) -> FeedMapper:
        """Make a mapper that knows of everyone whose enrolment has been read."""
        if not OutcomeNames(self.intake.definition.experiment).takes(feed.name):
            raise UserError(f"the outcome {feed.name!r} is not in force: run `stream-alloc amend`")
        self._save()
        return FeedMapper(feed, self.intake, self._enrolled_at, is_enrolling=self.is_enrolling)

    def _enrolled_at(self, subject: str) -> int | None:
        row = self._cursor.execute(_FIND, (subject,)).fetchone()
        return row[0] if row else None

    def _note(self, suffix: str, record: ConsumerRecord) -> None:
        if suffix == "control":
            self.intake = read_control(self.intake, record).intake
            self._last_control = record.offset
        elif suffix == "decisions":
            self._background.add(record.value or b"", record.timestamp, record.offset)
        elif record.value and record.key != MANIFEST_KEY:
            for item in decode_envelope(record.value).items:
                if isinstance(item, Enrol) and not item.is_repeat:
                    self._unsaved.setdefault(item.subject, _arrival_time(item, record.timestamp))
                    self.is_empty = False
            if len(self._unsaved) >= _UNSAVED_ROWS:
                self._save()

    def _save(self) -> None:
        with scratch_space_errors():
            # In order, since SQLite then visits each of its pages once.
            self._cursor.executemany(_SAVE, sorted(self._unsaved.items(), key=itemgetter(0)))
        self._unsaved.clear()


def _arrival_time(enrolment: Enrol, logged: int) -> int:
    """Give the earlier of an arrival's own time and its time of receipt."""
    details = enrolment.details if type(enrolment) is EnrolWithTerms else None
    if details is None or details.moment is None:
        return logged  # a worker with no feeds does not date arrivals, but none was treated sooner
    return min(details.moment, details.received or details.moment)
