"""The files of a state folder, and which folder an experiment is in."""

import os
import secrets
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from stream_alloc.errors import Refusal, StoreDamaged, UserError
from stream_alloc.stores.owner import owner
from stream_alloc.stores.snapshot import SnapshotStore

DATABASE, SECRET, SOCKET, ACKNOWLEDGED = "db", "secret", "socket", "acknowledged"
NEW_DATABASE = "db.new"  # until its manifest is written
NEIGHBOURS = "neighbours"  # in a backup: the other experiments of the folder that it came from
INCOMING = ".incoming"  # a copy or backup, until it is whole
REPLACED = "replaced-"  # begins the name of a folder with the files that a restore replaced
SEVERAL = "experiments"
_TO_BEGIN_AFRESH = "To begin afresh, name another folder"


def holds_state(folder: Path) -> bool:
    """Say whether an experiment has begun in the folder, however damaged it may be."""
    return (folder / DATABASE).exists()


def no_state(folder: Path) -> UserError:
    return UserError(f"{folder} holds no state: `serve`, `send` or `run` makes it")


def folder_of(state: Path, name: str, *, is_shared: bool = False) -> Path:
    """Find where an experiment is kept, or would begin.

    Experiments that begin in a shared folder each get one inside it. It refuses a folder that
    lacks the experiment, and shows that it was there.
    """
    state = state.expanduser()
    inner = state / SEVERAL / name
    if inner.is_dir():
        return inner
    if holds_state(state) and name_in(state) in (name, None):
        return state
    refuse_traces(state, name)
    return inner if is_shared else state


def place_for(state: Path, name: str) -> Path:
    """Find where to put a backup or copy of an experiment, so that no other is disturbed."""
    state = state.expanduser()
    inner = state / SEVERAL / name
    if inner.is_dir():
        return inner
    if holds_state(state):
        return state if name_in(state) in (name, None) else inner
    has_lost_database = (state / ACKNOWLEDGED).exists()
    return inner if (state / SEVERAL).is_dir() and not has_lost_database else state


def name_in(folder: Path) -> str | None:
    """Read the name of the experiment in a folder. It is None if damage hides it."""
    with suppress(StoreDamaged), closing(SnapshotStore(folder / DATABASE)) as store:
        if manifest := owner(store):
            return str(manifest.definition["name"])
    return None


def experiments_in(state: Path) -> set[str]:
    """Name every experiment that a folder holds, or is known to have held."""
    names = {each.name for each in (state / SEVERAL).glob("*")} | _neighbours(state)
    if holds_state(state) and (name := name_in(state)):
        names.add(name)
    return names


def refuse_traces(folder: Path, name: str) -> None:
    """Refuse to begin an experiment where there are signs of it: its subjects may come again."""
    if name in _neighbours(folder):
        raise Refusal(
            f"{folder} came from a backup of another experiment, and lacks {name}, which was in "
            f"the same folder. Put {name} back with `stream-alloc restore`. {_TO_BEGIN_AFRESH}"
        )
    if (folder / "CURRENT").exists():
        raise Refusal(f"{folder} is itself a database: name the folder that holds it")
    for nested in _nested_folders(folder, name):
        if name_in(nested) in (name, None):
            raise Refusal(
                f"{folder} does not hold {name}, but {nested} may, as if it had been copied one "
                f"level too deep. Name that folder, or use `stream-alloc restore`. "
                f"{_TO_BEGIN_AFRESH}"
            )
    if holds_state(folder) or (folder / NEW_DATABASE).exists():
        return
    if (folder / INCOMING).exists():
        raise Refusal(
            f"a backup, copy, restore or salvage into {folder} has not finished: run that command "
            f"again. {_TO_BEGIN_AFRESH}"
        )
    for file in (SECRET, ACKNOWLEDGED, SOCKET):
        if (folder / file).exists():
            raise Refusal(
                f"{folder / DATABASE} is missing, though {folder / file} shows that an experiment "
                f"was here. Put a backup in its place with `stream-alloc restore`. "
                f"{_TO_BEGIN_AFRESH}"
            )


def kept_secret(folder: Path) -> str | None:
    try:
        return (folder / SECRET).read_text(errors="replace").strip() or None
    except FileNotFoundError:
        return None
    except OSError as error:
        raise UserError(f"cannot read {folder / SECRET}: {error.strerror}") from None


def new_secret() -> str:
    return secrets.token_urlsafe(32)


def keep_secret(folder: Path, secret: str) -> None:
    write_durably(folder / SECRET, secret + "\n")


def write_durably(file: Path, text: str) -> None:
    """Write a small file that only its owner may read, so that it outlives a power cut."""
    with open(file, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as stream:
        stream.write(text)
        stream.flush()
        os.fsync(stream.fileno())


def sync_names(folder: Path) -> None:
    """Make a new folder, and the names in it, safe from a power cut."""
    for each in (folder, *folder.resolve().parents[:3]):
        if os.access(each, os.R_OK):
            descriptor = os.open(each, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _neighbours(folder: Path) -> set[str]:
    try:
        return set((folder / NEIGHBOURS).read_text(errors="replace").split())
    except OSError:
        return set()


def _nested_folders(folder: Path, name: str) -> Iterator[Path]:
    """Find the state folders just below this one, apart from those that our commands left."""
    for pattern in (f"[!.]*/{DATABASE}", f"[!.]*/{SEVERAL}/{name}/{DATABASE}"):
        for database in folder.glob(pattern):
            if any(database.glob("MANIFEST-*")) and not database.parent.name.startswith(REPLACED):
                yield database.parent
