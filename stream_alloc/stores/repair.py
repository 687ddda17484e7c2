"""Changes the copy of a damaged RocksDB folder, so that what is left of it can be read."""

from pathlib import Path

import rocksdict

from stream_alloc.errors import UserError
from stream_alloc.stores.damage import files_of_records, first_bad_type
from stream_alloc.stores.rocksdb import usual_options

_WHOLE_RECORD = 1


def mend_record_types(folder: Path) -> None:
    """Give every record a known type, so that RocksDB goes on to find that its checksum is bad."""
    for file in files_of_records(folder):
        content = bytearray(file.read_bytes())
        while (offset := first_bad_type(content)) is not None:
            content[offset] = _WHOLE_RECORD
        file.write_bytes(content)


def repair(folder: Path) -> None:
    """Have RocksDB list the folder's files anew, without those that it cannot read."""
    try:
        rocksdict.Rdict.repair(str(folder), usual_options())
    except Exception as error:  # rocksdict raises nothing narrower
        raise UserError(f"cannot repair the store in {folder}: {error}") from None
