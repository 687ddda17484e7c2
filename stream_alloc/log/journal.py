"""The embedded engine with a state folder: its log, its checkpoint and its outputs, in RocksDB."""

import os
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from stream_alloc.engine.editions import advise_on_edition
from stream_alloc.engine.embedded import Chain
from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import RegistryItem
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.state import State
from stream_alloc.errors import Refusal, UserError
from stream_alloc.events import Status
from stream_alloc.experiment import Experiment
from stream_alloc.log.reader import NewState, Published
from stream_alloc.log.replay import ReplayedItem, replay_chain
from stream_alloc.stores.owner import claim, owner
from stream_alloc.stores.rocksdb import RocksStore

encode_lines = msgspec.json.Encoder().encode_lines


class _Entry(msgspec.Struct, array_like=True):
    items: list[RegistryItem]
    lines: bytes


class _Head(msgspec.Struct, array_like=True):
    events: int = 0
    entries: int = 0
    delivered: int = 0


class Journal:
    """With no `secret`, it uses the one in the folder, and makes one for a new folder."""

    def __init__(
        self, folder: Path, experiment: Experiment, secret: str | None, *, read_only: bool = False
    ) -> None:
        if read_only and not (folder / "db" / "CURRENT").is_file():
            raise UserError(f"{folder} holds no state: `run --state` makes it")
        self._folder, self._experiment = folder, experiment
        self._store = RocksStore(folder / "db", read_only=read_only)
        try:
            self._store.durable = True
            self._secret = self._open_log(secret, read_only)
            self._state = State(self._store.shard("journal"))
            # A status draws nothing, so it can do without the secret.
            self._chain = Chain(self._experiment, self._secret or "unknown", self._state)
            if manifest := owner(self._store):
                amended = self._chain.registry.definition.later_experiments()
                manifest.check(experiment, self._secret, f"its state in {folder}", amended)
        except BaseException:
            self._store.close()
            raise
        self._head = self._state.head(b"J", _Head())
        self._entries = self._state.table(b"e", _Entry)

    @property
    def experiment(self) -> Experiment:
        """The definition in force."""
        return self._chain.registry.definition.experiment

    def close(self) -> None:
        self._store.close()

    def handle(self, bodies: list[bytes], deliver: Callable[[bytes], None]) -> None:
        """Record the events and their outputs durably, and only then deliver the outputs."""
        first = self._head.events + 1
        read = [self._chain.read(body, n) for n, body in enumerate(bodies, first)]
        items = [
            kept for item in read if (kept := item.trace if isinstance(item, Invalid) else item)
        ]
        self._chain.registry.prefetch(items)
        out = [event for item in read for event in self._chain.apply(item)]
        self._entries[self._head.entries] = _Entry(items, lines := encode_lines(out))
        self._head.events += len(bodies)
        self._head.entries += 1
        self._save(durable=True)
        deliver(lines)
        self._mark_delivered()

    def redeliver(self, deliver: Callable[[bytes], None]) -> None:
        """Deliver what was recorded just before a crash. Some of it may have got out already."""
        if self._head.delivered < self._head.entries:
            for entry in self._read(self._head.delivered):
                deliver(entry.lines)
            self._mark_delivered()

    def status(self, *, now: bool = True) -> list[Status]:
        return self._chain.allocator.status()

    def history(self, new_state: NewState = State) -> Iterator[ReplayedItem]:
        return self._replay(self._fresh_chain(new_state()))

    def verified_history(self, on_fault: Callable[[str], None]) -> Iterator[ReplayedItem]:
        yield from self._replay(chain := self._fresh_chain(State()))
        if chain.allocator.status() != self.status():
            on_fault("the saved statistics differ from the replay")

    def published(self) -> Iterator[Published]:
        for number, entry in enumerate(self._read(0)):
            for line in entry.lines.splitlines():
                yield Published(line, f"an output of journal entry {number}")

    def _replay(self, chain: Chain) -> Iterator[ReplayedItem]:
        for entry in self._read(0):
            yield from replay_chain(chain, entry.items)

    def _mark_delivered(self) -> None:
        self._head.delivered = self._head.entries
        self._save(durable=False)

    def _save(self, *, durable: bool) -> None:
        self._store.durable = durable
        self._state.save()

    def _read(self, first: int) -> Iterator[_Entry]:
        for number in range(first, self._head.entries):
            entry = self._entries[number]
            if entry is None:
                raise Refusal(f"the log in {self._folder} has lost its entry {number}")
            self._entries.forget()
            yield entry

    def _fresh_chain(self, state: State) -> Chain:
        if self._secret is None:
            raise UserError("a replay needs the experiment's secret: set STREAM_ALLOC_SECRET")
        return Chain(self._experiment, self._secret, state)

    def _open_log(self, secret: str | None, read_only: bool) -> str | None:
        kept, manifest = self._folder / "secret", owner(self._store)
        if secret is None and kept.is_file():
            secret = kept.read_text().strip() or None
        if manifest is None and not read_only:
            secret = secret or _make_secret(kept)
            claim(self._store, Manifest.new(self._experiment, secret, {}))
            advise_on_edition(self._experiment)
        elif manifest is not None:
            if manifest.partitions:
                raise Refusal(f"{self._folder} holds a worker's store, not the state of a `run`")
            self._experiment = manifest.experiment()
            if secret is None and not read_only:
                raise UserError(f"{self._folder} began with a secret: set STREAM_ALLOC_SECRET")
        return secret


def _make_secret(path: Path) -> str:
    secret = secrets.token_urlsafe(32)
    with open(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(secret + "\n")
        file.flush()
        os.fsync(file.fileno())
    return secret
