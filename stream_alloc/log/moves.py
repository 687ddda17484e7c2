"""What a state folder remembers of being copied away, so that it never enrols beside its copy."""

import msgspec

from stream_alloc.engine.formats import NEWEST_FORMAT
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.state import read_row
from stream_alloc.errors import Refusal
from stream_alloc.stores.owner import replace_owner
from stream_alloc.stores.rocksdb import RocksStore

_SHARD, _KEY = "moved", b"move"


class Move(msgspec.Struct, frozen=True):
    """One attempt to copy a folder. It holds all that a second run needs to write the same copy."""

    target: str  # in words
    log_id: str  # the copy's
    key: str  # from which erased subjects get their new ids; the copy never holds it
    erased: str  # a digest of their old ones
    is_complete: bool = False  # the copy is written, and may be in use

    def refusal(self, folder: object) -> Refusal:
        if self.is_complete:
            return Refusal(
                f"the experiment in {folder} has moved to {self.target}. It can still be read "
                "here, but takes no events, since the two would give subjects different treatments"
            )
        return Refusal(
            f"the experiment in {folder} is being copied to {self.target}, and takes no events. "
            "Run `stream-alloc copy` again, to there or to somewhere else"
        )


def move_of(store: RocksStore) -> Move | None:
    raw = read_row(store.shard(_SHARD), _KEY)
    return None if raw is None else msgspec.json.decode(raw, type=Move)


def note_move(store: RocksStore, manifest: Manifest, move: Move) -> None:
    """Store the move, with a manifest that older releases refuse, since they would ignore it."""
    with store.one_write():
        replace_owner(store, manifest.upgraded(NEWEST_FORMAT))
        store.shard(_SHARD).write({_KEY: msgspec.json.encode(move)})
