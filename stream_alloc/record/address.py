"""Says where an experiment's record is, and chooses between a folder and Kafka."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from stream_alloc.experiment import Experiment

if TYPE_CHECKING:
    from stream_alloc.record.base import ExperimentRecord


@dataclass(frozen=True)
class RecordAddress:
    """All that it takes to open a record, in this process or in another."""

    experiment: Experiment  # from any of its files, before or after an amendment
    broker: str  # not used if there is a folder
    folder: Path | None
    secret: str | None = field(repr=False)

    def open(self) -> "ExperimentRecord":
        # Each is slow to load, so only the one that is needed is imported.
        if self.folder is not None:
            from stream_alloc.record.folder import FolderRecord

            return FolderRecord(self.folder, self.experiment, self.secret)
        from stream_alloc.record.kafka import KafkaRecord

        return KafkaRecord(self.broker, self.experiment, self.secret)
