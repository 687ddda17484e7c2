"""The files of a state folder."""

import os
import secrets
import shutil
from contextlib import closing
from pathlib import Path

from stream_alloc.errors import UserError
from stream_alloc.stores.owner import owner
from stream_alloc.stores.snapshot import SnapshotStore

DATABASE, SECRET, SOCKET = "db", "secret", "socket"
_SEVERAL = "experiments"


def holds_state(folder: Path) -> bool:
    return (folder / DATABASE / "CURRENT").is_file()


def no_state(folder: Path) -> UserError:
    return UserError(f"{folder} holds no state: `serve`, `send` or `run` makes it")


def folder_of(state: Path, name: str, *, is_shared: bool = False) -> Path:
    """Where an experiment is kept. Those that begin in a shared folder each get one inside it."""
    state = state.expanduser()
    inner = state / _SEVERAL / name
    if holds_state(inner):
        return inner
    if is_shared and holds_state(state):
        with closing(SnapshotStore(state / DATABASE)) as store:
            manifest = owner(store)
        return state if manifest and manifest.definition["name"] == name else inner
    return inner if is_shared else state


def kept_secret(folder: Path) -> str | None:
    try:
        return (folder / SECRET).read_text().strip() or None
    except FileNotFoundError:
        return None
    except (OSError, UnicodeError) as error:
        raise UserError(f"cannot read the secret in {folder}: {error}") from None


def keep_secret(folder: Path, secret: str | None = None) -> str:
    """Write the secret into the folder, and return it. It makes a new one if none is given."""
    secret = secret or secrets.token_urlsafe(32)
    with open(folder / SECRET, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(secret + "\n")
        file.flush()
        os.fsync(file.fileno())
    return secret


def sync_names(folder: Path) -> None:
    """Make a new folder, and the names in it, safe from a power cut."""
    for each in (folder, *folder.resolve().parents[:3]):
        if os.access(each, os.R_OK):
            descriptor = os.open(each, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def back_up(folder: Path, target: Path) -> None:
    """Make `target` a state folder like this one as it is now. It appears whole or not at all."""
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise UserError(f"{target} exists, and a backup never replaces anything")
    partial = target.absolute().with_name(f".{target.name}.{secrets.token_hex(4)}")
    try:
        partial.mkdir(0o700, parents=True)
        with closing(SnapshotStore(folder / DATABASE)) as store:
            store.copy_to(partial / DATABASE)
        if secret := kept_secret(folder):
            keep_secret(partial, secret)
        partial.rename(target)
        sync_names(target)
    except Exception as error:  # rocksdict raises nothing narrower
        raise UserError(f"cannot back up to {target}: {error}") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
