"""The embedded engine with a state folder: its log, its checkpoint and its outputs, in RocksDB."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count, repeat
from pathlib import Path
from typing import Any, cast

import msgspec

from stream_alloc.engine.chain import Chain, to_body
from stream_alloc.engine.editions import advise_on_edition, edition_of
from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import (
    AllocatorItem,
    AmendItem,
    ControlItem,
    RegistryItem,
    ReportItem,
    UpgradeItem,
)
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.rejections import reject
from stream_alloc.engine.state import State, read_together
from stream_alloc.errors import Refusal, UserError
from stream_alloc.events import Assignment, Output, Status
from stream_alloc.experiment import Experiment
from stream_alloc.flow.stage import CACHED_ROWS
from stream_alloc.inputs.kinds import ANY_TOPIC, KINDS
from stream_alloc.learning.inline import ChainLearner
from stream_alloc.log import folders
from stream_alloc.log.effects import Effect
from stream_alloc.log.entries import JournalEntry, JournalHead, Tally
from stream_alloc.log.reader import Published
from stream_alloc.log.replay import NewState, ReplayedItem, replay_chain
from stream_alloc.stores.owner import claim, owner, replace_owner
from stream_alloc.stores.rocksdb import RocksStore
from stream_alloc.stores.snapshot import SnapshotStore

encode_lines = msgspec.json.Encoder().encode_lines
_CLOSED = "it has been closed"


class Journal:
    """Applies events to an experiment in a state folder, and makes each durable before it answers.

    With no `secret`, it uses the one in the folder, and makes one for a new folder. A `read_only`
    one stays as the folder was when it was opened, whoever writes to that.
    """

    def __init__(
        self, folder: Path, experiment: Experiment, secret: str | None, *, read_only: bool = False
    ) -> None:
        if read_only and not folders.holds_state(folder):
            raise folders.no_state(folder)
        self.folder, self.first_experiment = folder, experiment
        self._store = (SnapshotStore if read_only else RocksStore)(folder / folders.DATABASE)
        self._fault: str | None = None  # why it can no longer be used
        try:
            self._store.durable = True
            self._secret = self._open_log(secret, read_only)
            self._manifest = owner(self._store)
            self._state = State(self._store.shard("journal"))
            # A status draws nothing, so it can do without the secret.
            self._chain = self._new_chain(self._secret or "unknown", self._state)
            if self._manifest:
                amended = self._chain.registry.definition.later_experiments()
                self._manifest.check(experiment, self._secret, f"its state in {folder}", amended)
            self._head = self._state.head(b"J", JournalHead())
            self._entries = self._state.table(b"e", JournalEntry)
            self._tally = self._state.head(b"T", Tally())
            for entry in self.entries_from(self._tally.entries):
                self._tally.add(entry.lines)
        except BaseException:
            self._store.close()
            raise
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
    def format(self) -> int:
        """The stored format in force."""
        return self._chain.intake.format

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

    def close(self) -> None:
        if self._fault != _CLOSED:
            was_sound, self._fault = self._fault is None, _CLOSED
            try:
                self._store.close()
            except Exception:  # a store whose write failed says so again
                if was_sound:
                    raise

    def record(self, events: Sequence[object], topics: Sequence[str] | None = None) -> list[Effect]:
        """Apply the events, each as if it came on its topic, in one durable write."""
        effects, _ = self._append(events, topics, is_delivered=True)
        return effects

    def upgrade(self) -> None:
        """Move to the newest format without waiting for an event that needs it."""
        assert self._manifest
        self.record([self._manifest.upgrade_event(edition_of(self.first_experiment).format)])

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

    def assignment(self, subject: str) -> Assignment | None:
        self._check()
        if self._state.cached_rows > CACHED_ROWS:
            self._save(durable=False)
        return self._chain.assignment(subject)

    def status(self) -> list[Status]:
        self._check()
        return self._chain.allocator.status()

    def history(self, new_state: NewState = State) -> Iterator[ReplayedItem]:
        return self._replay(self.fresh_chain(new_state()))

    def verified_history(self, on_fault: Callable[[str], None]) -> Iterator[ReplayedItem]:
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
        self._check()
        # Whatever stops it from here on leaves the memory ahead of the disk.
        self._fault = "a write did not finish: open it again to carry on from what it holds"
        head, first = self._head, self._head.events + 1
        upgrades: dict[int, UpgradeItem] = {}
        read = self._read_all(events, topics, upgrades)
        items = [kept for item in read if (kept := _loggable(item))]
        read_together(self._chain.registry.fetch(items))
        logged: list[RegistryItem] = []
        effects = []
        for number, item in enumerate(read, first):
            if upgrades and number in upgrades:
                self._apply_and_learn(upgrades[number], logged)
            effects.append(self._apply_and_learn(item, logged))
        lines = encode_lines([event for each in effects for event in each.outputs])
        corrections = {
            item.position: body
            for item in items
            if type(item) is ReportItem and item.kind == "correction"
            if isinstance(body := events[item.position - first], bytes) and b'"cells"' in body
        }
        self._entries[head.entries] = JournalEntry(logged, lines, corrections)
        self._tally.add(lines)
        has_backlog = head.delivered != head.entries
        if is_delivered and not has_backlog:
            head.delivered += 1
        head.events += len(events)
        head.entries += 1
        self._save(durable=True)
        return effects, lines

    def _read_all(
        self,
        events: Sequence[object],
        topics: Sequence[str] | None,
        upgrades: dict[int, UpgradeItem],
    ) -> list[RegistryItem | Invalid]:
        """Pass events through the intake, and upgrade before the first one that needs it.

        The upgrade shares that event's number, under which it is added to `upgrades`.
        """
        chain, read = self._chain, []
        newest = edition_of(self.first_experiment).format
        numbers, each_topic = count(self._head.events + 1), topics or repeat(ANY_TOPIC)
        if chain.intake.format == newest:
            return list(map(chain.read, events, numbers, each_topic))
        for event, number, topic in zip(events, numbers, each_topic, strict=False):
            item = chain.read(event, number, topic)
            may_be_too_new = chain.intake.format < newest and _is_refused(item)
            if may_be_too_new and (upgrade := self._upgrade_for(event, number, topic)):
                upgrades[number] = upgrade
                item = chain.read(event, number, topic)
            read.append(item)
        return read

    def _upgrade_for(self, event: object, number: int, topic: str) -> UpgradeItem | None:
        """Upgrade the intake if the newest format takes this refused event."""
        assert self._manifest
        edition = edition_of(self.first_experiment)
        trial = self._chain.intake.in_format(edition.format)
        try:
            item = trial.read(to_body(event), topic, None, number)
        except ValueError:  # it is not JSON in any format
            return None
        if _is_refused(item) or not _is_of_later_format(item):
            return None
        upgrade = self._chain.read(self._manifest.upgrade_event(edition.format), number)
        assert isinstance(upgrade, UpgradeItem)
        return upgrade

    def _apply_and_learn(self, item: RegistryItem | Invalid, logged: list[RegistryItem]) -> Effect:
        effect = self._apply(item)
        if kept := _loggable(item):
            logged.append(kept)
        if isinstance(item, ControlItem):
            self.learner.see(cast(list[Output], effect.outputs))
            if self.fits_in_line and (model := self.learner.next_model(item)):
                logged.append(model)
                effect.outputs += cast(list[Any], self._chain.apply(model))
        return effect

    def _apply(self, item: RegistryItem | Invalid) -> Effect:
        """Apply one item, and work out what became of the event that it stands for."""
        onward: list[AllocatorItem] = []
        controls_before = self.controls
        effect = Effect(cast(list[Any], self._chain.apply(item, onward)), self._shared.batch)
        if isinstance(item, Invalid):
            if effect.outputs[0]["type"] == "rejection":
                effect.rejection = effect.outputs[0]
            return effect
        for event in effect.outputs:
            if event["type"] == "rejection" and event["source"]["offset"] == item.position:
                effect.rejection = event
        if effect.rejection:
            return effect
        if isinstance(item, ControlItem):
            if self.controls == controls_before:
                effect.state = "repeat"
                effect.rejection = self._refusal_of_repeat(item)
        elif not onward:
            has_arrived = self._chain.registry.bin_of(item.subject) is not None
            effect.state = "repeat" if has_arrived else "waiting"
        return effect

    def _refusal_of_repeat(self, control: ControlItem) -> dict[str, Any] | None:
        """Tell the sender again of a refused withdrawal, for which edition 1 publishes nothing."""
        if refusal := self._chain.registry.refusal_of_withdrawal(control):
            reason, message = refusal
            return dict(reject(self.experiment, control, reason, message))
        return None

    def _replay(self, chain: Chain) -> Iterator[ReplayedItem]:
        for entry in self.entries_from(0):
            yield from replay_chain(chain, entry.items)

    def _mark_delivered(self) -> None:
        self._head.delivered = self._head.entries
        self._save(durable=False)

    def _save(self, *, durable: bool) -> None:
        self._store.durable = durable
        manifest, format = self._manifest, self.format
        try:
            if manifest and manifest.format < format:
                # Together, so that an older release never opens a log that it cannot read.
                with self._store.one_write():
                    replace_owner(self._store, manifest.upgraded(format))
                    self._state.save()
                self._manifest = manifest.upgraded(format)
            else:
                self._state.save()
        except Exception as error:  # rocksdict raises nothing narrower
            self._fault = f"a write failed ({error}): open it again to carry on from what it holds"
            self._check()
        self._fault = None

    def _check(self) -> None:
        if self._fault:
            raise UserError(f"the state in {self.folder} cannot be used, since {self._fault}")

    def entries_from(self, first: int) -> Iterator[JournalEntry]:
        """Read the log in order, beginning with the entry of this number."""
        for number in range(first, self._head.entries):
            self._check()
            entry = self._entries[number]
            if entry is None:
                raise Refusal(f"the log in {self.folder} has lost its entry {number}")
            self._entries.forget()
            yield entry

    def fresh_chain(self, state: State) -> Chain:
        """Make the stages as they were before the first entry, for a replay."""
        self._check()
        if self._secret is None:
            raise UserError("a replay needs the experiment's secret: set STREAM_ALLOC_SECRET")
        return self._new_chain(self._secret, state)

    def _new_chain(self, secret: str, state: State) -> Chain:
        return Chain(self.first_experiment, secret, state, self._manifest)

    def _open_log(self, secret: str | None, read_only: bool) -> str | None:
        folder, manifest = self.folder, owner(self._store)
        secret = folders.kept_secret(folder) if secret is None else secret
        if manifest is None and not read_only:
            secret = folders.keep_secret(folder) if secret is None else secret
            folders.sync_names(folder)
            claim(self._store, Manifest.new(self.first_experiment, secret, {}))
            advise_on_edition(self.first_experiment)
        elif manifest is not None:
            if manifest.partitions:
                raise Refusal(f"{folder} holds a worker's store, not the state of a `run`")
            self.first_experiment = manifest.experiment()
            if secret is None and not read_only:
                raise UserError(f"{folder} began with a secret: set STREAM_ALLOC_SECRET")
        return secret


def _loggable(item: RegistryItem | Invalid) -> RegistryItem | None:
    """Return what the log keeps of an event that the intake has read, if anything."""
    return item.trace if isinstance(item, Invalid) else item


def _is_of_later_format(item: RegistryItem | Invalid) -> bool:
    """Say whether an event that only the newest format takes is a kind that needs it."""
    is_new_report = (
        isinstance(item, ReportItem) and item.kind != "rejected" and KINDS[item.kind].format > 2
    )
    return is_new_report or isinstance(item, ControlItem)


def _is_refused(item: RegistryItem | Invalid) -> bool:
    return isinstance(item, Invalid) or (isinstance(item, AmendItem) and bool(item.refusal))
