"""Ties a store to one log, so that no stage carries on from another log's checkpoint."""

from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.state import read_row
from stream_alloc.errors import Refusal
from stream_alloc.experiment.names import full_name
from stream_alloc.stores.base import Store

_SHARD, _KEY = "owner", b"manifest"


def owner(store: Store) -> Manifest | None:
    raw = read_row(store.shard(_SHARD), _KEY)
    return None if raw is None else Manifest.decode(raw, "the store")


def refuse_other_experiment(store: Store, name: str) -> None:
    found = owner(store)
    if found and (theirs := full_name(found.experiment())) != name:
        raise Refusal(f"the store belongs to another experiment, {theirs!r}, not to {name!r}")


def claim(store: Store, manifest: Manifest) -> None:
    """Mark an empty store as this log's, and refuse one that is another's."""
    shard = store.shard(_SHARD)
    if read_row(shard, _KEY) is None:
        shard.write({_KEY: manifest.encode()})
    refuse_other_log(store, manifest)


def replace_owner(store: Store, manifest: Manifest) -> None:
    """Store the manifest that an upgrade has made."""
    store.shard(_SHARD).write({_KEY: manifest.encode()})


def refuse_other_log(store: Store, manifest: Manifest) -> None:
    found = owner(store)
    if found and found.log_id != manifest.log_id:
        raise Refusal(
            f"the store was built from log {found.log_id}, but the broker holds log "
            f"{manifest.log_id}: the topics were recreated, or this is another cluster. "
            "If that was meant, use an empty store"
        )
