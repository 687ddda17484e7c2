"""Backs up one experiment of a state folder, and restores it."""

from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

from stream_alloc.errors import Refusal, StoreDamaged
from stream_alloc.experiment import Experiment
from stream_alloc.log import folders
from stream_alloc.log.acknowledged import Acknowledged, read_acknowledged, write_acknowledged
from stream_alloc.log.held_folder import writing_to
from stream_alloc.log.journal import Journal
from stream_alloc.log.moves import move_of
from stream_alloc.log.verification import check_every_row, head_of, manifest_of, open_snapshot
from stream_alloc.stores.snapshot import SnapshotStore
from stream_alloc.transfer.staging import Staging

_STATE_FILES = (folders.DATABASE, folders.SECRET, folders.ACKNOWLEDGED)


class Restored(NamedTuple):
    """What a restore did."""

    folder: Path
    events: int
    events_before: int | None  # that the replaced folder had answered, if that is known
    replaced: Path | None  # where its files are now


def back_up(experiment: Experiment, secret: str | None, state: Path, target: Path) -> None:
    """Make `target` a state folder with the experiment as it is now, and check every row of it."""
    source = folders.folder_of(state, experiment.name)
    with closing(Staging(target)) as staging, ExitStack() as stack:
        staging.require_empty("a backup")
        stack.callback(staging.discard)
        _stage_copy(experiment, secret, source, staging)
        _list_neighbours(staging, folders.experiments_in(state.expanduser()) - {experiment.name})
        staging.install()


def restore(experiment: Experiment, secret: str | None, backup: Path, state: Path) -> Restored:
    """Put a backup in one experiment's place, and keep the files that it replaces."""
    source = folders.folder_of(backup, experiment.name)
    place = folders.place_for(state, experiment.name)
    if source.resolve() == place.resolve():
        raise Refusal(f"{source} cannot be restored from itself")
    with closing(Staging(place)) as staging, ExitStack() as stack:
        stack.callback(staging.discard)
        copied = _stage_copy(experiment, secret, source, staging)
        before = _check_place(place, copied)
        if place == state.expanduser():
            _list_neighbours(staging, folders.experiments_in(source) - {experiment.name})
        stack.pop_all()  # from here on, its remains show that a restore was cut off
        replaced = _set_aside(place)
        staging.install()
    return Restored(place, copied.events, before.events if before else None, replaced)


def _stage_copy(
    experiment: Experiment, secret: str | None, source: Path, staging: Staging
) -> Acknowledged:
    # This refuses another experiment's file, and a damaged secret.
    Journal(source, experiment, secret, read_only=True).close()
    staging.begin()
    with closing(open_snapshot(source)) as store, writing_to(staging.target):
        check_every_row(store)
        store.copy_to(staging.folder / folders.DATABASE)
        copied = _extent_of(store)
        write_acknowledged(staging.folder, copied)
        if kept := folders.kept_secret(source):
            folders.keep_secret(staging.folder, kept)
    with closing(open_snapshot(staging.folder)) as copy:
        check_every_row(copy)
    return copied


def _check_place(place: Path, copied: Acknowledged) -> Acknowledged | None:
    """Refuse to replace another log, and say how far the one that is replaced had got."""
    before = read_acknowledged(place)
    if folders.holds_state(place):
        with suppress(StoreDamaged), closing(open_snapshot(place)) as store:
            if move := move_of(store):
                raise move.refusal(place)
            before = _extent_of(store)
    if before and before.log_id != copied.log_id:
        raise Refusal(
            f"the backup was not made from {place}, which holds another experiment, or a copy or "
            "another run of this one. Restore it into a new folder"
        )
    return before


def _extent_of(store: SnapshotStore) -> Acknowledged:
    head = head_of(store)
    return Acknowledged(manifest_of(store).log_id, head.entries, head.events)


def _list_neighbours(staging: Staging, names: set[str]) -> None:
    """Remember the other experiments, so that none begins afresh beside this one."""
    if names:
        with writing_to(staging.target):
            lines = "".join(f"{name}\n" for name in sorted(names))
            folders.write_durably(staging.folder / folders.NEIGHBOURS, lines)


def _set_aside(place: Path) -> Path | None:
    files = [place / name for name in _STATE_FILES if (place / name).exists()]
    if not files:
        return None
    with writing_to(place):
        prefix = f"{folders.REPLACED}{datetime.now(UTC):%Y-%m-%d}-"
        aside = place / Path(mkdtemp(prefix=prefix, dir=place)).name
        for file in files:
            file.rename(aside / file.name)
    return aside
