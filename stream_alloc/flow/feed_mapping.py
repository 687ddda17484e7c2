"""Turns a record of a feed's topic into an event, or says why it becomes none.

Most of these records are about people outside the experiment. So nothing that this module says of
a record quotes it, unless its subject is enrolled or is being enrolled.
"""

import hashlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal, Protocol

import msgspec
from pydantic import TypeAdapter, ValidationError

from stream_alloc.engine.intake import Intake, Invalid
from stream_alloc.engine.items import ArrivalItem
from stream_alloc.engine.outcome_names import OutcomeNames
from stream_alloc.events import MAX_EVENT_BYTES, MAX_ID_LENGTH, Value
from stream_alloc.experiment.covariates import exact_level_key
from stream_alloc.experiment.reading import shorten
from stream_alloc.experiment.wiring import KEY, Choice, Feed
from stream_alloc.flow.intake_task import body_with_headers
from stream_alloc.flow.stage import Fetched
from stream_alloc.inputs import decimals
from stream_alloc.inputs.fields import covariate_fields
from stream_alloc.inputs.source_records import ABSENT, SourceRecord
from stream_alloc.inputs.times import EXPECTED_TIME, read_time
from stream_alloc.inputs.wrappers import DeletedRow, NoEvent

Fate = Literal["sent", "skipped", "stranger", "too_early", "rejected"]
# Gives the Unix milliseconds at which a subject arrived, or None if it is not enrolled.
EnrolledAt = Callable[[str], int | None]

_TOPIC_IN_AN_ID = 100  # characters
_OPERATIONS = {"insert": "c", "update": "u"}
_level_key = lru_cache(maxsize=1000)(exact_level_key)
_encode = msgspec.json.Encoder().encode
_read_value: Callable[[object], float | None] = TypeAdapter(Value).validator.validate_python


class FeedRecord(Fetched, Protocol):
    """What we read of a record of a feed's topic."""

    partition: int


class Conversion(msgspec.Struct, frozen=True, gc=False):
    """What becomes of one record. Only one that is sent has an event."""

    fate: Fate
    subject: str | None = None
    event: bytes = b""
    message: str = ""  # why it is rejected


_SKIPPED = Conversion("skipped")
_STRANGER = Conversion("stranger")
_TOO_EARLY = Conversion("too_early")


class _Unmappable(Exception):
    """Raised for a record that must be rejected. Its text is the rejection's message."""


class FeedMapper:
    """Maps one feed's records, under the definition that `intake` has."""

    def __init__(
        self, feed: Feed, intake: Intake, enrolled_at: EnrolledAt, *, is_enrolling: bool = True
    ) -> None:
        self._feed, self._paths, self._intake = feed, feed.fields, intake
        self._enrolled_at, self._is_enrolling = enrolled_at, is_enrolling
        self._where = [(path, set(map(_choice, each))) for path, each in feed.where.items()]
        self._since = round(feed.since.timestamp() * 1000) if feed.since else None
        experiment = intake.definition.experiment
        self._covariates = covariate_fields(experiment)
        names = OutcomeNames(experiment)
        outcomes = names.changed_by("outcome", names.read(feed.name) if feed.name else None)
        self._needs_id = len(outcomes) > 1 or outcomes[0].combine != "first"
        self._goes_by_time = all(each.window for each in outcomes)
        self._needs_time = any(each.window for each in outcomes)
        if feed.type == "arrival":
            self._needs_time = names.has_windows

    def convert(self, record: FeedRecord) -> Conversion:
        if not record.value:  # a tombstone
            return _SKIPPED
        try:
            content = SourceRecord(record.key, body_with_headers(record))
            for path, wanted in self._where:
                if _choice(content.find(path)) not in wanted:
                    return _SKIPPED
            subject = self._subject(content)
            if subject is None:
                return _STRANGER
            if self._feed.type == "arrival":
                return self._arrival(record, content, subject)
        except DeletedRow:
            return _SKIPPED
        except (NoEvent, _Unmappable) as error:
            return Conversion("rejected", message=str(error))
        enrolled_at = self._enrolled_at(subject)
        if enrolled_at is None:
            return _STRANGER
        try:
            return self._outcome(record, content, subject, enrolled_at)
        except _Unmappable as error:
            return Conversion("rejected", subject, message=str(error))

    def _subject(self, content: SourceRecord) -> str | None:
        """Spell the subject as the intake will. A record about nobody, as a guest's, has none."""
        given = self._required(content, "subject")
        if given is None:
            return None
        subject = self._intake.reading.spelling(self._id_in(given, "subject"))
        if content.change and decimals.is_undecoded_id(given):
            raise _Unmappable(f"{self._place('subject')} cannot be read, as {decimals.ADVICE}")
        return subject if subject and subject not in self._intake.reading.placeholders else None

    def _arrival(self, record: FeedRecord, content: SourceRecord, subject: str) -> Conversion:
        if not self._intake.admits(subject):
            return _STRANGER
        if not self._is_enrolling and self._enrolled_at(subject) is None:
            return _STRANGER
        time = self._time(record, content)
        if self._is_too_old(record, time):
            return _SKIPPED
        found = ((name, content.find(self._paths.get(name, name))) for name in self._covariates)
        covariates = {name: value for name, value in found if value is not ABSENT}
        event = {"type": "arrival", "subject": subject, "covariates": covariates, "time": time}
        body = _encode(event | self._optional(content, "allowed", "forced", "by"))
        item = self._intake.read(body, "arrivals", None, 0)
        if isinstance(item, Invalid):
            if self._enrolled_at(subject) is None:
                raise _Unmappable(_without(subject, item.rejection["message"]))
            if not isinstance(item.trace, ArrivalItem):  # one who returns needs no covariates
                return Conversion("rejected", subject, message=item.rejection["message"])
        return Conversion("sent", subject, body)

    def _outcome(
        self, record: FeedRecord, content: SourceRecord, subject: str, enrolled_at: int
    ) -> Conversion:
        time = self._time(record, content)
        if self._is_too_old(record, time):
            return _SKIPPED
        # An event's own time decides only under a window.
        moment = record.timestamp
        if self._needs_time:
            moment = time if self._goes_by_time else max(time, moment)
        if moment < enrolled_at:
            return _TOO_EARLY
        event = {"type": "outcome", "subject": subject, "value": self._value(content), "time": time}
        if id := self._id(record, content):
            event["id"] = id
        if self._feed.name:
            event["name"] = self._feed.name
        if "by" in self._paths:
            event |= self._optional(content, "by")
        if content.change:  # marked as Debezium would, so that an update replaces the row's value
            event["__op"] = _OPERATIONS[content.change]
        body = _encode(event)
        if len(body) > MAX_EVENT_BYTES:  # Kafka might refuse it, and the feed would never go on
            raise _Unmappable(f"its event is over the limit of {MAX_EVENT_BYTES:,} bytes")
        return Conversion("sent", subject, body)

    def _time(self, record: FeedRecord, content: SourceRecord) -> int:
        """Say when it happened, which is the record's own timestamp unless a field tells."""
        if "time" not in self._paths:
            return record.timestamp
        time = read_time(content.find(self._paths["time"]))
        if time is None and self._needs_time:
            raise _Unmappable(f"a `window` needs {self._place('time')}, in {EXPECTED_TIME}")
        return record.timestamp if time is None else time

    def _is_too_old(self, record: FeedRecord, time: int) -> bool:
        return self._since is not None and min(record.timestamp, time) < self._since

    def _value(self, content: SourceRecord) -> float | None:
        if "value" not in self._paths:
            return 1
        given = self._required(content, "value")
        try:
            return _read_value(given)
        except ValidationError:
            is_decimal = content.change and any(decimals.undecoded_in({"": given}))
            advice = f"; {decimals.ADVICE}" if is_decimal else ""
            message = f"{self._place('value')} must be a number, not {shorten(given)}{advice}"
            raise _Unmappable(message) from None

    def _id(self, record: FeedRecord, content: SourceRecord) -> str | None:
        """Give an outcome an id that is the same whenever its record is read again."""
        if "id" in self._paths:
            if id := self._id_in(self._required(content, "id"), "id").strip():
                return id
            raise _Unmappable(f"{self._place('id')} is empty")
        if not self._needs_id:
            return None
        topic = self._feed.topic[-_TOPIC_IN_AN_ID:]
        if not content.change:
            # With its timestamp, since a topic that is made again has the same offsets.
            return f"{topic}:{record.partition}:{record.offset}:{record.timestamp}"
        if (key := content.find(KEY)) is ABSENT:
            raise _Unmappable(
                "a database's row needs a key, or `id` among the feed's fields, so that an update "
                "is not counted as a new outcome"
            )
        return f"{topic}:{hashlib.blake2b(_encode(key), digest_size=12).hexdigest()}"

    def _id_in(self, given: object, field: str) -> str:
        if type(given) is float and given.is_integer() and abs(given) < 2**53:
            given = int(given)
        if type(given) not in (str, int) or len(text := str(given)) > MAX_ID_LENGTH:
            raise _Unmappable(
                f"{self._place(field)} must be a whole number, or text of up to {MAX_ID_LENGTH} "
                "characters"
            )
        return text

    def _required(self, content: SourceRecord, field: str) -> Any:
        found = content.find(self._paths[field])
        if found is ABSENT:
            raise _Unmappable(f"{self._place(field)} is missing")
        return found

    def _optional(self, content: SourceRecord, *fields: str) -> dict[str, Any]:
        found = {
            field: content.find(self._paths[field]) for field in fields if field in self._paths
        }
        return {field: value for field, value in found.items() if value not in (None, ABSENT)}

    def _place(self, field: str) -> str:
        return f"the {field} at `{self._paths[field]}`"


def _choice(value: object) -> object:
    """Make the key by which `where` compares a value, which is that of a covariate's level."""
    return _level_key(str(value)) if isinstance(value, Choice) else None


def _without(subject: str, message: str) -> str:
    """Keep a stranger's id out of a message that quotes one of its covariates."""
    quoted = message.partition("; ")[0]
    return "its covariates fit no bin" if repr(subject)[1:-1] in quoted else message
