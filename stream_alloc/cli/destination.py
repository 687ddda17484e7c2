"""Where a command sends an event, and what it hears back."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal, NamedTuple, Protocol

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment


class Receipt(NamedTuple):
    """`done` and `repeat` took effect in `batch`, if that is known. A `refused` one says why.

    Workers confirm no correction or exclusion, so the best for one is `sent`.
    """

    state: Literal["done", "repeat", "refused", "sent", "unanswered"]
    batch: int | None = None
    message: str = ""


class Destination(Protocol):
    def definition(self) -> Experiment | None:
        """The one in force, if the experiment has begun and that can be read."""

    def send(self, event: dict[str, Any], wait: float) -> Receipt:
        """Send one valid event, and wait up to so many seconds to hear what became of it."""

    def past_reports(self) -> Iterable[tuple[int, bytes]] | None:
        """Each event sent about an outcome, after a number that orders them. None if unreadable."""


@contextmanager
def open_destination(experiment: Experiment, broker: str) -> Iterator[Destination]:
    from stream_alloc.cli.kafka_destination import KafkaDestination
    from stream_alloc.kafka.broker import Broker

    yield KafkaDestination(Broker(broker, experiment.name))


def in_force(experiment: Experiment, destination: Destination) -> Experiment:
    """The definition to check events against, given any of the experiment's files."""
    from stream_alloc.engine.editions import edition_of

    if edition_of(experiment).intake.takes_amendments:
        # A fault in the input should be told first. Sending will meet this one again.
        with suppress(UserError):
            return destination.definition() or experiment
    return experiment
