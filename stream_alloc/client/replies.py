"""Hands what workers publish to the client's calls that are waiting for it."""

import asyncio
from collections import OrderedDict, defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.events import Assignment, ControlAction, Rejection, Source
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.tail import Tail

Reply = asyncio.Future[Any]  # its result is an event, or the error that ended the wait

_SHAPES: dict[str, Any] = {
    "assignments": Assignment,
    "decisions": ControlAction,
    "rejected": Rejection,
}
_REMEMBERED = 10_000


def source_key(source: Source) -> Hashable:
    return source["topic"], source["partition"], source["offset"]


def control_key(action: str, id: str, treatment: str | None) -> Hashable:
    """Workers match a treatment whatever its letter case."""
    return action, id, treatment and treatment.strip().casefold()


class ReplyListener(Tail):
    """One output topic. Assignments are found by subject, the others by the keys above."""

    def __init__(self, broker: Broker, suffix: str) -> None:
        # A control event that is sent again causes nothing, so its answer is an old one.
        super().__init__(broker, {suffix: None if suffix == "decisions" else 0}, self._take)
        self._decode = msgspec.json.Decoder(_SHAPES[suffix]).decode
        self._waiting: defaultdict[Hashable, set[Reply]] = defaultdict(set)
        # A rejection can overtake the acknowledgement that tells a call where its event went.
        self._recent: OrderedDict[Hashable, Any] = OrderedDict()

    @contextmanager
    def expecting(self, key: Hashable, reply: Reply) -> Iterator[None]:
        if self._failure:
            raise self._failure
        if key in self._recent:
            _settle(reply, self._recent[key])
        self._waiting[key].add(reply)
        try:
            yield
        finally:
            self._waiting[key].discard(reply)
            if not self._waiting[key]:
                del self._waiting[key]

    def _take(self, suffix: str, record: ConsumerRecord) -> None:
        key: Hashable = record.key
        if suffix == "assignments" and key not in self._waiting:
            return
        try:
            event = self._decode(record.value or b"")
        except ValueError:  # an elimination, or not an event at all
            return
        if suffix == "decisions":
            key = control_key(event["action"], event["control_id"], event["treatment"])
        elif suffix == "rejected":
            if event["reason"] == "conflicting_arrival":  # the first assignment is its answer
                return
            key = source_key(event["source"])
        if suffix != "assignments":
            self._recent[key] = event
            if len(self._recent) > _REMEMBERED:
                self._recent.popitem(last=False)
        for reply in self._waiting.get(key, ()):
            _settle(reply, event.copy())

    def _fail(self, error: Exception) -> None:
        super()._fail(error)
        for replies in self._waiting.values():
            for reply in replies:
                _settle(reply, error)


def _settle(reply: Reply, result: object) -> None:
    if not reply.done():
        reply.set_result(result)
