"""The record of an `Engine` or a `run` that has no state folder."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import cast

import msgspec

from stream_alloc.engine.chain import Chain
from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import ControlItem, RegistryItem
from stream_alloc.engine.state import State
from stream_alloc.events import Assignment, Output, Rejection, Status
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.kinds import ANY_TOPIC
from stream_alloc.learning.inline import ChainLearner
from stream_alloc.log.rejections import is_of_arrival
from stream_alloc.log.replay import NewState, NextStretch, ReplayedItem, replay_chain
from stream_alloc.record.inline_rules import InlineRules

_PACKED_TOGETHER = 1000
# An invalid arrival has no item, so its rejection stands in its place.
_unpack = msgspec.msgpack.Decoder(list[RegistryItem | Rejection]).decode


class MemoryRecord:
    """Applies events, and keeps their log as bytes so that the results can replay it."""

    is_in_memory = True

    def __init__(self, experiment: Experiment, secret: str, *, fits_models: bool = True) -> None:
        """Without `fits_models`, no learner runs until the experiment asks for the second one."""
        self.experiment, self._secret, self._fits_models = experiment, secret, fits_models
        self._chain = Chain(experiment, secret, State())
        self._learner = ChainLearner(self._chain)
        self._rules = InlineRules(self)
        self._events = 0
        self._latest: list[RegistryItem | Invalid | Rejection] = []
        self._packs: list[bytes] = []

    def apply(self, event: object, topic: str = ANY_TOPIC) -> list[Output]:
        """Record one event of any type, and return the events that it causes."""
        self._events += 1
        item = self._chain.read(event, self._events, topic)
        outputs = self._chain.apply(item)
        if type(item) is Invalid:
            self._latest += _kept_of(item, outputs)
        else:
            self._latest.append(item)
        if not self._events % _PACKED_TOGETHER:
            self._pack()
        if isinstance(item, ControlItem):
            outputs += self._model_after(item, outputs)
            for due in self._rules.due_after(item, self._chain):
                self._latest.append(due)
                caused = self._chain.apply(due)
                outputs += caused + self._model_after(due, caused)
        return outputs

    def apply_many(self, events: Sequence[object]) -> list[Output]:
        return [output for event in events for output in self.apply(event)]

    def in_force(self) -> Experiment:
        return self._chain.registry.definition.experiment

    def assignment(self, subject: str) -> Assignment | None:
        return self._chain.assignment(subject)

    def statuses(self) -> list[Status]:
        return self._chain.allocator.status()

    def follow(self, new_state: NewState) -> NextStretch:
        stages, packs_read = Chain(self.experiment, self._secret, new_state()), 0

        def next_stretch() -> Iterator[ReplayedItem | Rejection]:
            nonlocal packs_read
            self._pack()
            for packed in self._packs[packs_read:]:
                yield from _replayed(stages, packed)
                packs_read += 1

        return next_stretch

    def close(self) -> None:
        self._rules.close()

    def _model_after(self, control: ControlItem, outputs: list[Output]) -> list[Output]:
        """Show the learner what a control event caused, and apply its model if one is due."""
        self._fits_models = self._fits_models or self.in_force().allocation.learner == 2
        if not self._fits_models:
            return []
        self._learner.see(outputs)
        if not (model := self._learner.next_model(control)):
            return []
        self._latest.append(model)
        return self._chain.apply(model)

    def _pack(self) -> None:
        """Turn the latest items into bytes, which take a small part of the memory."""
        if self._latest:
            self._packs.append(msgspec.msgpack.encode(self._latest))
            self._latest.clear()


def _kept_of(invalid: Invalid, outputs: list[Output]) -> Iterator[RegistryItem | Rejection]:
    if invalid.trace:
        yield invalid.trace
    if invalid.is_outside_traffic:
        return
    if outputs[0] is invalid.rejection and is_of_arrival(invalid.rejection):
        yield invalid.rejection


def _replayed(stages: Chain, packed: bytes) -> Iterator[ReplayedItem | Rejection]:
    """Replay a pack's items, with each rejection in its place among them."""
    for is_rejection, entries in groupby(_unpack(packed), lambda each: isinstance(each, dict)):
        if is_rejection:
            yield from cast(Iterator[Rejection], entries)
            continue
        for replayed in replay_chain(stages, cast(list[RegistryItem], list(entries))):
            yield replayed
            for event in replayed.events:
                if event["type"] == "rejection":
                    yield event
