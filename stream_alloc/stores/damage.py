"""Recognises damage to a RocksDB folder, and names the file that has it."""

import re
import struct
from pathlib import Path

from stream_alloc.errors import StoreDamaged

_DATA_FILE = re.compile(r"\d+\.(?:sst|log)|MANIFEST-\d+|CURRENT")
# A write-ahead log and a MANIFEST are blocks of records, each with a checksum, a length and a type.
_BLOCK_BYTES = 32 * 1024
_RECORD_HEADER = struct.Struct("<IHB")
_LAST_RECORD_TYPE = 4


def damaged(file: Path | str, cause: str) -> StoreDamaged:
    return StoreDamaged(f"{file} is damaged or missing: {cause}")


def data_files(folder: Path) -> list[Path]:
    """List the files that hold a store's rows, or say which files do."""
    return sorted(each for each in folder.iterdir() if _DATA_FILE.fullmatch(each.name))


def write_ahead_logs(folder: Path) -> list[Path]:
    """List the files that hold the latest writes, oldest first."""
    return sorted(folder.glob("[0-9]*.log"), key=lambda file: (len(file.name), file.name))


def likely_culprits(folder: Path) -> str:
    """Name the files that can lose writes with no error from RocksDB."""
    if not write_ahead_logs(folder):
        return f"the write-ahead log {folder / '*.log'}"
    return " or ".join(map(str, files_of_records(folder)))


def damage_in(error: Exception, folder: Path) -> StoreDamaged | None:
    """Put one of RocksDB's errors into our words, if it is about damage."""
    text = " ".join(str(error).split())
    if not text.startswith("Corruption") and "No such file" not in text:
        return None
    cause = re.split(r":? (?:stored|in /|/|While|The file)", text.removeprefix("Corruption: "))[0]
    named = _DATA_FILE.search(text)
    if named and "No such file" in text:  # a MANIFEST that was cut short lists files long gone
        files = [folder / named[0], *sorted(folder.glob("MANIFEST-*"))]
        return damaged(" or ".join(map(str, files)), "the database needs a file that is not there")
    if named:
        return damaged(folder / named[0], cause)
    # An error in a write-ahead log is the only kind that names no file.
    return damaged(" or ".join(map(str, write_ahead_logs(folder))) or folder, cause)


def check_before_opening(folder: Path) -> None:
    """Refuse the damage that would make RocksDB begin afresh, or loop for ever."""
    current = folder / "CURRENT"
    if not current.is_file():
        raise damaged(current, "it is not there")
    named = re.fullmatch(rb"(MANIFEST-\d+)\n", current.read_bytes())
    if not named:
        raise damaged(current, "it does not name a MANIFEST")
    if not (manifest := folder / named[1].decode()).is_file():
        raise damaged(f"{manifest} or {current}", "the second names the first, which is not there")
    for file in files_of_records(folder):
        if first_bad_type(file.read_bytes()) is not None:
            raise damaged(file, "a record in it is of no known type")


def files_of_records(folder: Path) -> list[Path]:
    return [*write_ahead_logs(folder), *sorted(folder.glob("MANIFEST-*"))]


def first_bad_type(content: bytes | bytearray) -> int | None:
    """Find the offset of the first record's type that we never write, in a log or a MANIFEST.

    RocksDB 9.8 can take such a record for a leftover in a reused file, and never get past it.
    """
    for block in range(0, len(content), _BLOCK_BYTES):
        offset, end = block, min(block + _BLOCK_BYTES, len(content))
        while offset + _RECORD_HEADER.size <= end:
            _, length, kind = _RECORD_HEADER.unpack_from(content, offset)
            if kind > _LAST_RECORD_TYPE:
                return offset + _RECORD_HEADER.size - 1
            offset += _RECORD_HEADER.size + length
    return None
