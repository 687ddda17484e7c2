"""Hands what workers publish to the client's calls that are waiting for it."""

import asyncio
import json
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.client.encoding import spelling
from stream_alloc.engine.amendments import changes
from stream_alloc.events import (
    Assignment,
    ControlAction,
    Heartbeat,
    Rejection,
    Source,
)
from stream_alloc.experiment import Experiment
from stream_alloc.flow.assignment_headers import answer_fields
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.tail import Tail

Reply = asyncio.Future[Any]  # its result is an event, or the error that ended the wait

_SHAPES: dict[str, Any] = {
    "assignments": Assignment,
    "decisions": ControlAction,
    "rejected": Rejection,
    "health": Heartbeat,
}
_FLAGS = ("restart", "roll_out", "everyone")
_REMEMBERED = 10_000


class Expected(NamedTuple):
    """An answer: an event on `topic` that is found by `key`, and `fits`."""

    topic: str
    key: Hashable
    fits: Callable[[Any], bool] = bool


def assignment_for(subject: str) -> Expected:
    return Expected("assignments", subject.encode())


def rejection_of(source: Source) -> Expected:
    """Expect a rejection by its source, since another call may share the subject."""
    return Expected("rejected", (source["topic"], source["partition"], source["offset"]))


def heartbeat_after(boundary: float) -> Expected:
    """Expect a heartbeat from a worker that has passed the boundary of this Unix time."""
    return Expected("health", None, lambda beat: (beat["last_boundary"] or 0) >= boundary)


def action_for(body: bytes) -> Expected:
    """Expect a control event's announcement.

    An earlier event with the same id answers this one only if it asked for the same.
    """
    event = json.loads(body)

    def fits(action: ControlAction) -> bool:
        if any(bool(event.get(flag)) != bool(action.get(flag)) for flag in _FLAGS):
            return False
        if "experiment" in action:
            with suppress(ValueError):
                announced = Experiment.model_validate(action["experiment"])
                return not changes(announced, Experiment.model_validate(event.get("experiment")))
            return False
        try:
            return _choices(action) == _choices(event)
        except (
            AttributeError,
            KeyError,
            TypeError,
        ):  # a worker will reject its malformed rules
            return False

    return Expected("decisions", (event["type"], spelling(event["id"])), fits)


def _choices(event: Mapping[str, Any]) -> list[object]:
    """List the treatments that a control event names, each with the conditions of its rule."""
    choices: list[object] = []
    for rule in (event, *(event.get("rules") or ())):
        treatment = "" if rule.get("treatment") is None else spelling(rule["treatment"])
        conditions = [(each["covariate"], each["parts"]) for each in rule.get("conditions", ())]
        # Workers match a treatment whatever its letter case.
        choices.append((treatment.strip().casefold(), conditions))
    return choices


class ReplyListener(Tail):
    """Follows one output topic, and gives each answer to the calls that wait for it."""

    def __init__(self, broker: Broker, suffix: str) -> None:
        # A control event that is sent again causes nothing, so its answer is an old one.
        super().__init__(broker, {suffix: None if suffix == "decisions" else 0}, self.take)
        self._decode = msgspec.json.Decoder(_SHAPES[suffix]).decode
        self._waiting: defaultdict[Hashable, dict[Reply, Expected]] = defaultdict(dict)
        # A rejection can overtake the acknowledgement that tells a call where its event went.
        self._recent: OrderedDict[Hashable, Any] = OrderedDict()

    def expect(self, expected: Expected, reply: Reply) -> None:
        """Give this answer to `reply` when it comes. Call `forget` afterwards."""
        if self._failure:
            raise self._failure
        key = expected.key
        if key in self._recent and expected.fits(self._recent[key]):
            _settle(reply, self._recent[key].copy())
        self._waiting[key][reply] = expected

    def forget(self, expected: Expected, reply: Reply) -> None:
        replies = self._waiting[expected.key]
        replies.pop(reply, None)
        if not replies:
            del self._waiting[expected.key]

    def take(self, suffix: str, record: ConsumerRecord) -> None:
        key: Hashable = None if suffix == "health" else record.key
        if suffix == "assignments" and key not in self._waiting:
            return
        try:
            event = self._decode(record.value or b"")
            if suffix == "assignments":
                event |= answer_fields(event["treatment"], record.headers)
        except ValueError:  # an elimination, a warning, or not an event at all
            return
        if suffix == "decisions":
            key = event["action"], event["control_id"]
        elif suffix == "rejected":
            if event["reason"] == "conflicting_arrival":  # the first assignment is its answer
                return
            key = rejection_of(event["source"]).key
        if suffix != "assignments":
            self._recent[key] = event
            if len(self._recent) > _REMEMBERED:
                self._recent.popitem(last=False)
        for reply, expected in self._waiting.get(key, {}).items():
            if expected.fits(event):
                _settle(reply, event.copy())

    def _fail(self, error: Exception) -> None:
        super()._fail(error)
        for replies in self._waiting.values():
            for reply in replies:
                _settle(reply, error)


class FedListener(ReplyListener):
    """Needs no connection, since whoever follows its topic already gives each record to `take`."""

    async def open(self) -> None:
        pass


def _settle(reply: Reply, result: object) -> None:
    if not reply.done():
        reply.set_result(result)
