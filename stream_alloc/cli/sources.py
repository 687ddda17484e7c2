"""An experiment's log, from a broker or from a state folder."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from stream_alloc.cli.options import optional_secret, required_secret
from stream_alloc.experiment import Experiment
from stream_alloc.kafka.broker import Broker
from stream_alloc.log.journal import Journal
from stream_alloc.log.kafka_reader import KafkaReader
from stream_alloc.log.reader import LogReader
from stream_alloc.log.record import Record
from stream_alloc.log.recording import recorded, rejected_topic
from stream_alloc.log.rejections import rejections_among


@contextmanager
def open_reader(experiment: Experiment, broker: str, state: Path | None) -> Iterator[LogReader]:
    if state is None:
        yield KafkaReader(Broker(broker, experiment.name), experiment, required_secret)
        return
    with closing(Journal(state, experiment, optional_secret(), read_only=True)) as journal:
        yield journal


@contextmanager
def open_record(experiment: Experiment, broker: str, state: Path | None) -> Iterator[Record]:
    """With the arrivals that were turned away."""
    with open_reader(experiment, broker, state) as log, recorded(log, experiment) as record:
        if state is None:
            outputs = rejected_topic(Broker(broker, experiment.name))
        else:
            outputs = (each.body for each in log.published())
        record.note_rejections(rejections_among(outputs))
        yield record
