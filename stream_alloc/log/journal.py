"""The embedded engine with a state folder: its log, its checkpoint and its outputs, in RocksDB."""

import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import count, repeat
from pathlib import Path
from typing import Any, cast

import msgspec

from stream_alloc.engine.chain import Chain
from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.intake import Intake, Invalid
from stream_alloc.engine.items import (
    ControlItem,
    RegistryItem,
    ReportItem,
)
from stream_alloc.engine.state import State, read_together
from stream_alloc.errors import UserError
from stream_alloc.events import Assignment, Output, Status, WarningEvent
from stream_alloc.experiment import Experiment
from stream_alloc.flow.stage import CACHED_ROWS
from stream_alloc.inputs.delivery import ReceivedEvent
from stream_alloc.inputs.enrolment import EnrolmentState
from stream_alloc.inputs.kinds import ANY_TOPIC
from stream_alloc.learning.inline import ChainLearner
from stream_alloc.log.effects import Effect, apply_for_effect
from stream_alloc.log.entries import (
    ENTRIES,
    HEAD,
    SHARD,
    JournalEntry,
    JournalHead,
    Tally,
    number_of,
)
from stream_alloc.log.held_folder import HeldFolder
from stream_alloc.log.moves import move_of
from stream_alloc.log.opening import open_for_writing, secret_of
from stream_alloc.log.reader import Published
from stream_alloc.log.replay import NewState, ReplayedItem, replay_chain
from stream_alloc.log.self_upgrade import read_events
from stream_alloc.log.verification import check_every_row, manifest_of, open_snapshot
from stream_alloc.stores.damage import damaged, likely_culprits
from stream_alloc.stores.owner import replace_owner

encode_lines = msgspec.json.Encoder().encode_lines


class Journal:
    """Applies events to an experiment in a state folder, and makes each durable before it answers.

    With no `secret`, it uses the one in the folder, and makes one for a new folder. A `read_only`
    one stays as the folder was when it was opened, whoever writes to that.
    """

    def __init__(
        self, folder: Path, experiment: Experiment, secret: str | None, *, read_only: bool = False
    ) -> None:
        self.folder = folder
        self._fault: str | None = None  # why it can no longer be used
        with ExitStack() as stack:
            self._held = None if read_only else stack.enter_context(closing(HeldFolder(folder)))
            if self._held:
                self._store = open_for_writing(self._held, experiment, secret)
            else:
                self._store = stack.enter_context(closing(open_snapshot(folder)))
            self.manifest, self.move = manifest_of(self._store), move_of(self._store)
            self.secret = secret_of(folder, self.manifest, secret, is_needed=not read_only)
            self.first_experiment = self.manifest.experiment()
            self._state = State(self._store.shard(SHARD))
            # A status draws nothing, so it can do without the secret.
            self._chain = self._new_chain(self.secret or "unknown", self._state)
            amended = self._chain.registry.definition.later_experiments()
            self.manifest.check(experiment, self.secret, f"its state in {folder}", amended)
            self._head = self._state.head(HEAD, JournalHead())
            self._entries = self._state.table(ENTRIES, JournalEntry)
            self._tally = self._state.head(b"T", Tally())
            for entry in self.entries_from(self._tally.entries):
                self._tally.add(entry.lines)
            # One that is dropped without `close` must still let go of its folder.
            self._let_go = weakref.finalize(self, stack.pop_all().close)
        self._shared = self._chain.allocator.shared
        self.learner = ChainLearner(self._chain)
        self.fits_in_line = True  # or else its owner records the learner's models

    @property
    def experiment(self) -> Experiment:
        """The definition in force."""
        return self._chain.registry.definition.experiment

    @property
    def amended(self) -> Experiment | None:
        return self.experiment if self._chain.registry.definition.amendments else None

    @property
    def intake(self) -> Intake:
        """The intake that will read the next event."""
        return self._chain.intake

    @property
    def enrolment(self) -> EnrolmentState:
        return self._chain.registry.enrolment

    @property
    def format(self) -> int:
        """The stored format in force."""
        return self._chain.intake.format

    @property
    def events(self) -> int:
        """How many events have been recorded, valid or not."""
        return self._head.events

    @property
    def batch(self) -> int:
        return self._shared.batch

    @property
    def controls(self) -> int:
        """How many control events have taken effect."""
        return self._shared.controls

    @property
    def season(self) -> int:
        return self._shared.season

    @property
    def withdrawn(self) -> list[str]:
        return [self.experiment.treatments[each] for each in self._shared.withdrawn]

    @property
    def unknown_subjects(self) -> int:
        """This season's outcomes that were rejected for finding nobody."""
        return self._tally.unknown_subjects

    @property
    def dropped(self) -> int:
        """How many outcomes were dropped, since their subjects are outside the traffic."""
        return self._tally.dropped

    def close(self) -> None:
        self._fault = "it has been closed"
        self._let_go()

    def check(self) -> None:
        """Raise `UserError` if it may not answer, as when its folder has been deleted."""
        if self._held and not self._fault:
            try:
                self._held.check()
            except UserError as error:
                self._fault = str(error)
        self._check_fault()

    def check_every_row(self) -> None:
        check_every_row(self._store)

    def record(self, events: Sequence[object], topics: Sequence[str] | None = None) -> list[Effect]:
        """Apply the events, each as if it came on its topic, in one durable write."""
        effects, _ = self._append(events, topics, is_delivered=True)
        return effects

    def record_read(
        self, read: Sequence[RegistryItem | Invalid], corrections: Mapping[int, bytes]
    ) -> list[Effect]:
        """Record what another journal's intake and learner made, with the numbers that it has."""
        self._begin_write()
        items = [kept for item in read if (kept := _loggable(item))]
        read_together(self._chain.registry.fetch(items))
        effects = [apply_for_effect(self._chain, item) for item in read]
        for item in items:
            if isinstance(item, ControlItem):
                self._chain.intake = self._chain.intake.after(item)
        self._head.events = max(self._head.events, number_of(read[-1]))
        self._commit(items, effects, dict(corrections), is_delivered=True)
        return effects

    def record_warning(self, warning: WarningEvent) -> None:
        """Keep a warning about events that were never recorded, as an entry with no items."""
        self._begin_write()
        self._commit([], [Effect([dict(warning)], self.batch)], {}, is_delivered=True)

    def upgrade(self) -> None:
        """Move to the newest format without waiting for an event that needs it."""
        self.record([self.manifest.upgrade_event(edition_of(self.first_experiment).format)])

    def handle(
        self,
        bodies: list[bytes],
        deliver: Callable[[bytes], None],
        topics: Sequence[str] | None = None,
    ) -> None:
        """Record the events and their outputs durably, and only then deliver the outputs."""
        _, lines = self._append(bodies, topics, is_delivered=False)
        deliver(lines)
        self._mark_delivered()

    def redeliver(self, deliver: Callable[[bytes], None]) -> None:
        """Deliver what was recorded just before a crash. Some of it may have got out already."""
        if self._head.delivered < self._head.entries:
            for lines in self.outputs_from(self._head.delivered):
                deliver(lines)
            self._mark_delivered()

    def assignment(self, subject: str, allowed: Sequence[str] | None = None) -> Assignment | None:
        """Look up a subject. It writes nothing, and leaves `check` to the caller, for speed."""
        self._check_fault()
        if self._state.cached_rows > CACHED_ROWS:
            self._state.forget()
        return self._chain.assignment(subject, allowed)

    def has_seen_control(self, id: str) -> bool:
        return self._chain.registry.has_seen_control(id)

    def status(self) -> list[Status]:
        self.check()
        return self._chain.allocator.status()

    def history(self, new_state: NewState = State) -> Iterator[ReplayedItem]:
        return self._replay(self.fresh_chain(new_state()))

    def verified_history(self, on_fault: Callable[[str], None]) -> Iterator[ReplayedItem]:
        self.check_every_row()
        yield from self._replay(chain := self.fresh_chain(State()))
        if chain.allocator.status() != self.status():
            on_fault("the saved statistics differ from the replay")

    def published(self) -> Iterator[Published]:
        for number, lines in enumerate(self.outputs_from(0)):
            for line in lines.splitlines():
                yield Published(line, f"an output of journal entry {number}")

    def outputs_from(self, first: int) -> Iterator[bytes]:
        """Yield the outputs of each entry from this one on, as JSON Lines."""
        return (entry.lines for entry in self.entries_from(first))

    def reports(self) -> Iterator[tuple[int, bytes]]:
        return (report for entry in self.entries_from(0) for report in entry.reports())

    def _append(
        self, events: Sequence[object], topics: Sequence[str] | None, *, is_delivered: bool
    ) -> tuple[list[Effect], bytes]:
        self._begin_write()
        first = self._head.events + 1
        each_topic = topics or repeat(ANY_TOPIC)
        unread = zip(events, count(first), each_topic, strict=False)
        logged: list[RegistryItem] = []
        effects: list[Effect] = []
        for read, upgrades in read_events(self._chain, self.manifest, unread):
            items = [kept for item in read if (kept := _loggable(item))]
            read_together(self._chain.registry.fetch(items))
            for number, item in enumerate(read, first + len(effects)):
                if upgrades and number in upgrades:
                    self._apply_and_learn(upgrades[number], logged)
                effects.append(self._apply_and_learn(item, logged))
        corrections = {
            item.position: body
            for item in logged
            if type(item) is ReportItem and item.kind == "correction"
            if isinstance(body := _text_of(events[item.position - first]), bytes)
            and b'"cells"' in body
        }
        self._head.events += len(events)
        return effects, self._commit(logged, effects, corrections, is_delivered=is_delivered)

    def _begin_write(self) -> None:
        self.check()
        # Whatever stops it from here on leaves the memory ahead of the disk.
        self._fault = "a write did not finish: open it again to carry on from what it holds"

    def _commit(
        self,
        logged: list[RegistryItem],
        effects: list[Effect],
        corrections: dict[int, bytes],
        *,
        is_delivered: bool,
    ) -> bytes:
        """Make a new entry durable with the state after it, and return its outputs."""
        head = self._head
        outputs = [event for each in effects for event in each.outputs]
        lines = all_lines = encode_lines(outputs)
        if b'"not_in_traffic"' in lines:  # the folder keeps no id of anyone outside the traffic
            lines = encode_lines([each for each in outputs if not _is_of_stranger(each)])
        for each in effects:
            if each.state == "dropped":
                self._tally.dropped += 1
        matches = self._chain.registry.take_matches()
        self._entries[head.entries] = JournalEntry(logged, lines, corrections, time.time(), matches)
        self._tally.add(lines)
        has_backlog = head.delivered != head.entries
        if is_delivered and not has_backlog:
            head.delivered += 1
        head.entries += 1
        self._save(durable=True)
        return all_lines

    def _apply_and_learn(self, item: RegistryItem | Invalid, logged: list[RegistryItem]) -> Effect:
        effect = apply_for_effect(self._chain, item)
        if kept := _loggable(item):
            logged.append(kept)
        if isinstance(item, ControlItem):
            self.learner.see(cast(list[Output], effect.outputs))
            if self.fits_in_line and (model := self.learner.next_model(item)):
                logged.append(model)
                effect.outputs += cast(list[Any], self._chain.apply(model))
        return effect

    def _replay(self, chain: Chain) -> Iterator[ReplayedItem]:
        for entry in self.entries_from(0):
            yield from replay_chain(chain, entry.items)

    def _mark_delivered(self) -> None:
        self.check()
        self._head.delivered = self._head.entries
        self._save(durable=False)

    def _save(self, *, durable: bool) -> None:
        self._store.durable = durable
        manifest, format = self.manifest, self.format
        try:
            if manifest.format < format:
                # Together, so that an older release never opens a log that it cannot read.
                with self._store.one_write():
                    replace_owner(self._store, manifest.upgraded(format))
                    self._state.save()
                self.manifest = manifest.upgraded(format)
            else:
                self._state.save()
            if durable and self._held:
                self._held.acknowledge(self._head)
        except Exception as error:  # whatever it is, the memory is now ahead of the disk
            self._fault = f"a write failed ({error}): open it again to carry on from what it holds"
            self._check_fault()
        self._fault = None

    def _check_fault(self) -> None:
        if self._fault:
            raise UserError(f"the state in {self.folder} cannot be used, since {self._fault}")

    def entries_from(self, first: int) -> Iterator[JournalEntry]:
        """Read the log in order, beginning with the entry of this number."""
        for number in range(first, self._head.entries):
            self._check_fault()
            entry = self._entries[number]
            if entry is None:
                raise damaged(likely_culprits(self._store.folder), f"entry {number} is gone")
            self._entries.forget()
            yield entry

    def fresh_chain(self, state: State) -> Chain:
        """Make the stages as they were before the first entry, for a replay."""
        self.check()
        if self.secret is None:
            raise UserError("a replay needs the experiment's secret: set STREAM_ALLOC_SECRET")
        return self._new_chain(self.secret, state)

    def _new_chain(self, secret: str, state: State) -> Chain:
        return Chain(self.first_experiment, secret, state, self.manifest)


def _text_of(event: object) -> object:
    return event.body if isinstance(event, ReceivedEvent) else event


def _is_of_stranger(output: Mapping[str, Any]) -> bool:
    return output.get("reason") == "not_in_traffic" and output["type"] == "rejection"


def _loggable(item: RegistryItem | Invalid) -> RegistryItem | None:
    """Return what the log keeps of an event that the intake has read, if anything."""
    return item.trace if isinstance(item, Invalid) else item
