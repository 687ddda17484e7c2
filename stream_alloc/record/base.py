"""The one interface to an experiment's record. Commands use it, and never ask where that is."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from stream_alloc.engine.manifest import FormatChange
from stream_alloc.errors import UserError
from stream_alloc.events import Assignment, Rejection, Status
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.inputs.readings import InputReading
from stream_alloc.log.audit import AuditResult
from stream_alloc.log.replay import NewState, NextStretch
from stream_alloc.policy import Bins
from stream_alloc.record.receipts import Receipt

if TYPE_CHECKING:  # it loads Kafka's client, which a folder has no use for
    from stream_alloc.client.sending import InputRecord


class Overview(NamedTuple):
    """Where an experiment stands in its present season."""

    experiment: Experiment  # the definition in force
    statuses: list[Status]
    unknown_subjects: int  # outcomes that were rejected for finding nobody
    has_open_batch: bool  # whether the statuses count the subjects since the last boundary


class PastStatuses(NamedTuple):
    """Each bin's statuses over time, oldest first."""

    statuses: Iterable[Status]
    is_partial: bool  # Kafka's compaction may have left only each bin's last


class ExperimentRecord(ABC):
    """Everything that was sent to an experiment, and all that came of it.

    It may be read while the experiment runs, and reading changes nothing.
    """

    is_in_memory = False

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment  # from any of its files, before or after an amendment

    def in_force(self) -> Experiment:
        """Find the definition to check events against. If it cannot be read, it is the file's."""
        if capabilities_of(self.experiment).takes_amendments:
            # A fault in the input should be told first. Sending will meet this one again.
            with suppress(UserError):
                return self.definition() or self.experiment
        return self.experiment

    @abstractmethod
    def exists(self) -> bool:
        """Say whether an experiment of this name has begun here, whatever its design."""

    @abstractmethod
    def definition(self) -> Experiment | None:
        """Read the definition in force, if the experiment has begun and this user may read it."""

    @abstractmethod
    def reading(self) -> InputReading | None:
        """Find how the experiment reads ids, levels and wrappers, if this user can tell."""

    @abstractmethod
    def send(self, event: dict[str, Any], wait: float) -> Receipt | Rejection | None:
        """Send one valid event, and say what became of it. None if `wait` seconds do not tell."""

    @abstractmethod
    def send_many(
        self,
        topics: Collection[str],
        chunks: Iterable[list["InputRecord"]],
        on_rejection: Callable[[dict[str, Any]], None],
    ) -> Counter[str]:
        """Send any events, in order, and count them by topic.

        The count `waiting` is of outcomes whose subject was not enrolled. Kafka tells neither of
        those nor of any rejection.
        """

    @abstractmethod
    def past_reports(self) -> Iterable[tuple[int, bytes]] | None:
        """Read each event sent about an outcome, after a number that orders them, if allowed."""

    @abstractmethod
    def overview(self, *, now: bool = False) -> Overview:
        """Read each bin's latest status. `now` asks for the open batch too, whatever that costs."""

    @abstractmethod
    def past_statuses(self) -> PastStatuses: ...

    @abstractmethod
    def assignment(self, subject: str) -> Assignment | None:
        """Look up a subject's assignment. It never makes one."""

    @abstractmethod
    def follow(self, new_state: NewState) -> NextStretch:
        """Begin a replay that can be carried on as the log grows."""

    @abstractmethod
    def audit(self) -> AuditResult:
        """Replay the log, and compare that with what was published."""

    @abstractmethod
    def upgrade(self) -> FormatChange:
        """Move to the edition's newest format. The file may already have a key that needs it."""


def of_present_season(statuses: list[Status], experiment: Experiment, season: int) -> list[Status]:
    """Put statuses in their bins' order, without those of bins that are now cut differently."""
    order = Bins(experiment).order
    present = [status for status in statuses if status["season"] >= season]
    return sorted(present, key=lambda status: order(status["bin"]))
