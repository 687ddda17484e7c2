"""A shared folder of snapshots. Each is a zip of one worker's RocksDB files at one moment.

Any worker may add or remove a file at any time, since losing one costs only time.
"""

import shutil
import time
import uuid
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile, ZipFile

import msgspec

from stream_alloc.stores.damage import data_files

# What zipfile raises depends on which byte is wrong. It checks each member's CRC as it reads.
ARCHIVE_DAMAGE = (BadZipFile, EOFError, KeyError, RuntimeError, ValueError, zlib.error)
_INDEX = "offsets.json"
# Large, since after each chunk this thread must wait for a busy event loop to yield the GIL.
_CHUNK_BYTES = 4 * 1024 * 1024
_ABANDONED_SECONDS = 24 * 3600


class SavedShard(NamedTuple):
    """How far one file has one shard. The greater of two is the one to keep."""

    offset: int
    file: Path


class SnapshotFolder:
    """One experiment's part of the folder that `--snapshots` names."""

    def __init__(self, root: str | Path, experiment_name: str) -> None:
        self.path = Path(root).expanduser() / experiment_name

    def latest(self) -> dict[str, SavedShard]:
        """Find each shard's latest snapshot, and remove the files that are the latest of none."""
        files, latest = sorted(self.path.glob("*.zip")), dict[str, SavedShard]()
        for file in files:
            for shard, offset in _offsets_in(file).items():
                found = SavedShard(offset, file)
                latest[shard] = max(found, latest.get(shard, found))
        for file in set(files).difference(each.file for each in latest.values()):
            discard(file)
        return latest

    def add(self, database: Path, offsets: Mapping[str, int]) -> None:
        """Store a database that nothing is writing, in which these shards have these offsets."""
        self.path.mkdir(parents=True, exist_ok=True)
        self._remove_abandoned()
        unfinished = self.path / f"{uuid.uuid4().hex}.part"
        try:
            with ZipFile(unfinished, "w") as archive:
                archive.writestr(_INDEX, msgspec.json.encode(offsets))
                for file in data_files(database):
                    with (
                        file.open("rb") as source,
                        archive.open(file.name, "w", force_zip64=True) as member,
                    ):
                        shutil.copyfileobj(source, member, _CHUNK_BYTES)
            unfinished.rename(unfinished.with_suffix(".zip"))
        finally:
            discard(unfinished)

    def files(self) -> list[Path]:
        return [*self.path.glob("*.zip"), *self.path.glob("*.part")]

    def remove(self) -> None:
        for file in self.files():
            file.unlink(missing_ok=True)
        with suppress(OSError):  # something else is in it
            self.path.rmdir()

    def _remove_abandoned(self) -> None:
        for file in self.path.glob("*.part"):
            with suppress(FileNotFoundError):
                if time.time() - file.stat().st_mtime > _ABANDONED_SECONDS:
                    discard(file)


def discard(file: Path) -> None:
    with suppress(OSError):
        file.unlink()


def _offsets_in(file: Path) -> dict[str, int]:
    try:
        with ZipFile(file) as archive:
            return msgspec.json.decode(archive.read(_INDEX), type=dict[str, int])
    except PermissionError:  # the file may be sound, and the operator must hear of this
        raise
    except (*ARCHIVE_DAMAGE, OSError, msgspec.DecodeError):
        return {}
