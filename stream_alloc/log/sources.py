"""An experiment's log, from a broker or from a state folder."""

import asyncio
from collections.abc import Iterator
from contextlib import aclosing, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import msgspec

from stream_alloc.errors import UserError
from stream_alloc.events import Assignment, Status
from stream_alloc.experiment import Experiment
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import visible_topics
from stream_alloc.kafka.retry import user_errors
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.log.background import background_on_kafka
from stream_alloc.log.journal import Journal
from stream_alloc.log.kafka_reader import KafkaReader
from stream_alloc.log.reader import LogReader
from stream_alloc.log.record import Record
from stream_alloc.log.recording import recorded, rejected_topic
from stream_alloc.log.rejections import rejections_among
from stream_alloc.policy import Bins


class Standing(NamedTuple):
    """The definition in force, and this season's statuses and outcomes that found nobody."""

    experiment: Experiment
    statuses: list[Status]
    unknown_subjects: int


@dataclass(frozen=True)
class LogSource:
    """`experiment` is any of its files. With a `state` folder, the `broker` is not used."""

    experiment: Experiment
    broker: str
    state: Path | None
    secret: str | None = field(repr=False)

    @contextmanager
    def reader(self) -> Iterator[LogReader]:
        if self.state is None:
            yield KafkaReader(self._cluster, self.experiment, self._required_secret)
            return
        with closing(Journal(self.state, self.experiment, self.secret, read_only=True)) as journal:
            yield journal

    @contextmanager
    def record(self) -> Iterator[Record]:
        """With the arrivals that were turned away."""
        with self.reader() as log:
            if isinstance(log, Journal):
                with record_of_journal(log) as record:
                    yield record
                return
            with recorded(log, self.experiment) as record:
                record.note_rejections(rejections_among(rejected_topic(self._cluster)))
                yield record

    def standing(self, log: LogReader, *, now: bool) -> Standing:
        statuses = log.status(now=now)
        if isinstance(log, Journal):
            amended, season, unknown = log.amended, log.season, log.unknown_subjects
        else:
            found = background_on_kafka(self._cluster)
            amended, season, unknown = found.amended, found.season, found.unknown_subjects
        if amended:
            statuses = _of_this_season(statuses, amended, season)
        return Standing(amended or self.experiment, statuses, unknown)

    def published_assignment(self, subject: str) -> Assignment | None:
        """On Kafka, where it takes a search of the whole topic."""

        async def search(broker: Broker, key: bytes) -> Assignment | None:
            if "assignments" not in (topics := await visible_topics(broker)):
                raise UserError(f"this user may not read {broker.topic('assignments')}")
            held = await extents(broker, addresses(topics, "assignments"))
            async with aclosing(scan(broker, held)) as chunks:
                async for _, records in chunks:
                    for record in (each for each in records if each.key == key):
                        return msgspec.json.decode(record.value, type=Assignment)
            return None

        with user_errors(self._cluster):
            return asyncio.run(search(self._cluster, subject.encode()))

    @property
    def _cluster(self) -> Broker:
        return Broker(self.broker, self.experiment.name)

    def _required_secret(self) -> str:
        if self.secret is None:
            raise UserError("a replay needs the experiment's secret: set STREAM_ALLOC_SECRET")
        return self.secret


@contextmanager
def record_of_journal(journal: Journal) -> Iterator[Record]:
    with recorded(journal, journal.first_experiment) as record:
        record.note_rejections(rejections_among(each.body for each in journal.published()))
        yield record


def _of_this_season(statuses: list[Status], experiment: Experiment, season: int) -> list[Status]:
    """In the order of the present bins. The status topic keeps bins that were cut differently."""
    order = Bins(experiment).order
    present = [status for status in statuses if status["season"] >= season]
    return sorted(present, key=lambda status: order(status["bin"]))
