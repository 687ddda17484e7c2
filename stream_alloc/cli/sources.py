"""An experiment's log, as the options name it."""

from contextlib import AbstractContextManager
from pathlib import Path

from stream_alloc.cli.options import optional_secret
from stream_alloc.experiment import Experiment
from stream_alloc.log.folders import folder_of
from stream_alloc.log.reader import LogReader
from stream_alloc.log.record import Record
from stream_alloc.log.sources import LogSource


def source_of(
    experiment: Experiment, broker: str, state: Path | None, *, is_shared: bool = False
) -> LogSource:
    folder = state and folder_of(state, experiment.name, is_shared=is_shared)
    return LogSource(experiment, broker, folder, optional_secret())


def open_reader(
    experiment: Experiment, broker: str, state: Path | None
) -> AbstractContextManager[LogReader]:
    return source_of(experiment, broker, state).reader()


def open_record(
    experiment: Experiment, broker: str, state: Path | None
) -> AbstractContextManager[Record]:
    return source_of(experiment, broker, state).record()
