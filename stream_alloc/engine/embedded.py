"""The three stages chained in one process."""

from collections.abc import Mapping
from typing import Any

from pydantic_core import to_json

from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.intake import ANY_TOPIC, Invalid
from stream_alloc.engine.items import AllocatorItem, ControlItem, RegistryItem
from stream_alloc.engine.rejections import Origin, rejection
from stream_alloc.engine.state import State
from stream_alloc.events import Output, Status
from stream_alloc.experiment import Experiment


class Chain:
    """The intake, the registry and the allocator, each feeding the next directly."""

    def __init__(self, experiment: Experiment, secret: str, state: State) -> None:
        """`experiment` is the log's first definition."""
        edition = edition_of(experiment)
        self.registry = edition.registry(experiment, state)
        self.allocator = edition.allocator(experiment, secret, state)
        self._intake = edition.intake(self.registry.definition)

    def read(self, body: bytes, number: int) -> RegistryItem | Invalid:
        """Events are read in order, and numbered from 1."""
        item = self._intake.read(body, ANY_TOPIC, None, number)
        if isinstance(item, ControlItem):
            self._intake = self._intake.after(item)
        return item

    def apply(self, item: RegistryItem | Invalid) -> list[Output]:
        if isinstance(item, Invalid):
            return [item.rejection, *(self.apply(item.trace) if item.trace else ())]
        onward: list[AllocatorItem] = []
        rejections: list[Output] = []
        out: list[Output] = []
        self.registry.apply(item, onward, rejections)
        for work in onward:
            self.allocator.apply(work, out)
        return out + rejections if rejections else out


class Engine:
    """Runs an experiment in this process, with no broker. It is not thread-safe.

    It applies the workers' own stages, so the same events give the same decisions as on Kafka.

    Parameters
    ----------
    experiment
        What is being tried.
    secret
        The key to the random draws. Whoever knows it can foresee assignments.

    Examples
    --------
    >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
    >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
    >>> [assignment] = engine.handle({"type": "arrival", "subject": "s-17"})
    >>> assignment["batch"], assignment["probability"]
    (1, 0.5)
    """

    def __init__(self, experiment: Experiment, secret: str) -> None:
        self._name = experiment.name
        self._chain = Chain(experiment, secret, State())
        self._events = 0

    def handle(self, event: Mapping[str, Any] | str | bytes) -> list[Output]:
        """Apply one event, and return the events that it causes.

        Parameters
        ----------
        event
            A mapping or JSON, shaped like one of `stream_alloc.events.Input`. A bad one gives a
            rejection, and never raises.

        Examples
        --------
        >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
        >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
        >>> [rejection] = engine.handle('{"type": "arrival"}')
        >>> rejection["reason"], rejection["message"]
        ('invalid_event', 'subject is missing')
        """
        self._events += 1
        try:
            body = to_body(event)
        except ValueError:
            message = "the event is not JSON: it is circular, nested too deep, or not Unicode"
            origin = Origin(ANY_TOPIC, None, self._events)
            return [rejection(self._name, origin, "invalid_event", message, b"")]
        return self._chain.apply(self._chain.read(body, self._events))

    def status(self) -> list[Status]:
        """The counts and estimates of each bin that has had a subject.

        An outcome is pending until its whole batch is counted, at a boundary.

        Examples
        --------
        >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
        >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
        >>> [assignment] = engine.handle({"type": "arrival", "subject": "s-17"})
        >>> [status] = engine.status()
        >>> status["bin"], status["treatments"][assignment["treatment"]]["pending"]
        ('all', 1)
        """
        return self._chain.allocator.status()


def to_body(event: object) -> bytes:
    """The bytes that a producer would send. NaN stays NaN, and so is never taken for null."""
    if isinstance(event, dict) or not isinstance(event, str | bytes | bytearray):
        return to_json(event, fallback=_plain)
    return event.encode() if isinstance(event, str) else bytes(event)


def _plain(value: Any) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    # numpy's values know their plain form. Anything else is invalid wherever it is read.
    return value.tolist() if hasattr(value, "tolist") else [type(value).__name__]
