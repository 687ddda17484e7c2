"""Builds a state folder out of sight, so that it appears whole or not at all."""

import shutil
from contextlib import suppress
from pathlib import Path

from stream_alloc.errors import UserError
from stream_alloc.log import folders
from stream_alloc.log.folder_lock import FolderLock
from stream_alloc.log.held_folder import writing_to


class Staging:
    """Holds the `target` until `close`. Build the files in `folder`, and then `install` them."""

    def __init__(self, target: Path) -> None:
        self.target, self.folder = target, target / folders.INCOMING
        self._is_new = not target.exists()
        if not self._is_new and not target.is_dir():
            raise UserError(f"{target} exists, and is not a folder")
        with writing_to(target):
            target.mkdir(0o700, parents=True, exist_ok=True)
            self._lock = FolderLock(target)

    def require_empty(self, what: str) -> None:
        """Refuse a target that holds anything but the remains of an attempt that was cut off."""
        was_cut_off = self.folder.exists() and not folders.holds_state(self.target)
        if not was_cut_off and any(self.target.iterdir()):
            raise UserError(f"{self.target} exists, and {what} never replaces anything")

    def begin(self) -> None:
        """Make `folder` anew."""
        with writing_to(self.target):
            self.folder.mkdir(exist_ok=True)
            for leftover in self.folder.iterdir():
                if leftover.is_dir():
                    shutil.rmtree(leftover)
                else:
                    leftover.unlink()

    def install(self) -> None:
        """Move the files into the target. The database goes last, since it makes a state folder."""
        files = sorted(self.folder.iterdir(), key=lambda file: file.name == folders.DATABASE)
        with writing_to(self.target):
            for file in files:
                folders.sync_names(self.target)
                file.replace(self.target / file.name)
            self.folder.rmdir()
            folders.sync_names(self.target)

    def discard(self) -> None:
        """Remove whatever has not been installed."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def close(self) -> None:
        if self._is_new:
            with suppress(OSError):
                self.target.rmdir()  # only if nothing came of it
        self._lock.close()
