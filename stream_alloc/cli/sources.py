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


@contextmanager
def open_reader(experiment: Experiment, broker: str, state: Path | None) -> Iterator[LogReader]:
    if state is None:
        yield KafkaReader(Broker(broker, experiment.name), experiment, required_secret)
        return
    with closing(Journal(state, experiment, optional_secret(), read_only=True)) as journal:
        yield journal
