"""Where a command sends an event, and what it hears back."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

from stream_alloc.cli.options import optional_secret
from stream_alloc.client.sending import InputRecord
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment


class Receipt(NamedTuple):
    """`done` and `repeat` took effect in `batch`, if that is known. A `refused` one says why.

    Workers confirm no correction or exclusion, so the best for one is `sent`. In a folder,
    one is `waiting` if its subject has not arrived.
    """

    state: Literal["done", "repeat", "refused", "sent", "waiting", "unanswered"]
    batch: int | None = None
    message: str = ""


class Destination(Protocol):
    def definition(self) -> Experiment | None:
        """The one in force, if the experiment has begun and that can be read."""

    def send(self, event: dict[str, Any], wait: float) -> Receipt:
        """Send one valid event, and wait up to so many seconds to hear what became of it."""

    def publish(
        self,
        topics: Collection[str],
        chunks: Iterable[list[InputRecord]],
        on_rejection: Callable[[dict[str, Any]], None],
    ) -> Counter[str]:
        """Send any events, in order, and count them by topic. Kafka tells of no rejection."""

    def past_reports(self) -> Iterable[tuple[int, bytes]] | None:
        """Each event sent about an outcome, after a number that orders them. None if unreadable."""


def open_destination(experiment: Experiment, broker: str, state: Path | None) -> Destination:
    if state is not None:
        from stream_alloc.cli.folder_destination import FolderDestination
        from stream_alloc.log.folders import folder_of

        return FolderDestination(folder_of(state, experiment.name), experiment, optional_secret())
    from stream_alloc.cli.kafka_destination import KafkaDestination
    from stream_alloc.kafka.broker import Broker

    return KafkaDestination(Broker(broker, experiment.name))


def in_force(experiment: Experiment, destination: Destination) -> Experiment:
    """The definition to check events against, given any of the experiment's files."""
    from stream_alloc.experiment.capabilities import capabilities_of

    if capabilities_of(experiment).takes_amendments:
        # A fault in the input should be told first. Sending will meet this one again.
        with suppress(UserError):
            return destination.definition() or experiment
    return experiment
