"""The three stages chained in one process."""

from collections.abc import Mapping
from typing import Any

from pydantic_core import to_json

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.intake import ANY_TOPIC, Intake
from stream_alloc.engine.items import AllocatorItem, RegistryItem
from stream_alloc.engine.registry import Registry
from stream_alloc.engine.rejections import rejection
from stream_alloc.engine.state import State
from stream_alloc.events import Output, Status
from stream_alloc.experiment import Experiment


class Chain:
    """The registry feeding the allocator directly."""

    def __init__(self, experiment: Experiment, secret: str, state: State) -> None:
        self.registry = Registry(experiment, state)
        self.allocator = Allocator(experiment, secret, state)

    def apply(self, item: RegistryItem) -> list[Output]:
        onward: list[AllocatorItem] = []
        rejections: list[Output] = []
        out: list[Output] = []
        self.registry.apply(item, onward, rejections)
        for work in onward:
            self.allocator.apply(work, out)
        return out + rejections if rejections else out


class Engine:
    """An experiment in memory, with no broker. It is not thread-safe.

    >>> trial = {"name": "trial", "treatments": ["a", "b"], "outcome": {"deadline": 1}}
    >>> engine = Engine(Experiment.model_validate(trial), secret="keep me safe")
    >>> [assignment] = engine.handle({"type": "arrival", "subject": "s-17"})
    >>> assignment["batch"], assignment["probability"]
    (1, 0.5)
    """

    def __init__(self, experiment: Experiment, secret: str) -> None:
        self._name = experiment.name
        self._intake = Intake(experiment)
        self._chain = Chain(experiment, secret, State())
        self._events = 0

    def handle(self, event: Mapping[str, Any] | str | bytes) -> list[Output]:
        """Apply one event, a mapping or JSON, and return what it causes. Bad events never raise."""
        self._events += 1
        try:
            body = to_body(event)
        except ValueError:
            message = "the event is not JSON: it is circular, nested too deep, or not Unicode"
            place = (ANY_TOPIC, None, self._events)
            return [rejection(self._name, place, "invalid_event", message, b"")]
        item = self._intake.read(body, ANY_TOPIC, None, self._events)
        return [item] if isinstance(item, dict) else self._chain.apply(item)

    def status(self) -> list[Status]:
        """A status event for each bin that has had a subject."""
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
