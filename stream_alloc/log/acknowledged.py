"""The file that says, from outside a state folder's database, how far that database has got.

RocksDB cannot tell a log that was cut short from one that a crash ended there. This file can. It is
written after each durable write and before the answer, so it never says more than is true.
"""

import os
import time
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

from stream_alloc.log.folders import ACKNOWLEDGED, write_durably

# It survives the death of the process at once. A power cut can leave it this far behind, which
# spares every write a second wait for the disk.
_SYNC_SECONDS = 1.0
_READ_ATTEMPTS = 3  # a read may meet a write


class Acknowledged(NamedTuple):
    """How much of a log has been answered for."""

    log_id: str
    entries: int
    events: int

    def encode(self) -> bytes:
        """Make one line, which is always as long, and ends with its own checksum."""
        line = f"{self.log_id} {self.entries:015} {self.events:015}".encode()
        return b"%s %08x\n" % (line, crc32(line))


def read_acknowledged(folder: Path) -> Acknowledged | None:
    """Read the folder's file. It is None if that is missing or damaged."""
    for _ in range(_READ_ATTEMPTS):
        try:
            content = (folder / ACKNOWLEDGED).read_bytes()
            log_id, entries, events, _checksum = content.decode().split()
            found = Acknowledged(log_id, int(entries), int(events))
        except (OSError, ValueError):
            continue
        if found.encode() == content:
            return found
    return None


def write_acknowledged(folder: Path, acknowledged: Acknowledged) -> None:
    """Write the file of a folder that nobody is using yet."""
    write_durably(folder / ACKNOWLEDGED, acknowledged.encode().decode())


class AcknowledgedFile:
    """Keeps the file up to date, for the folder's holder."""

    def __init__(self, folder: Path, first: Acknowledged) -> None:
        self._descriptor = os.open(folder / ACKNOWLEDGED, os.O_WRONLY | os.O_CREAT, 0o666)
        self._next_sync = 0.0
        try:
            os.ftruncate(self._descriptor, len(first.encode()))
            self.write(first)
        except OSError:
            os.close(self._descriptor)
            raise

    def write(self, acknowledged: Acknowledged) -> None:
        os.pwrite(self._descriptor, acknowledged.encode(), 0)
        if time.monotonic() >= self._next_sync:
            os.fsync(self._descriptor)
            self._next_sync = time.monotonic() + _SYNC_SECONDS

    def close(self) -> None:
        try:
            os.fsync(self._descriptor)
        finally:
            os.close(self._descriptor)
