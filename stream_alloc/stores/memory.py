"""A store that is gone with the process."""

from collections.abc import Mapping, Sequence

from stream_alloc.stores.local import LocalStore


class MemoryStore(LocalStore):
    """Keeps its rows in a dictionary."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: dict[bytes, bytes] = {}

    def get(self, keys: list[bytes]) -> Sequence[bytes | None]:
        return list(map(self.rows.get, keys))

    def put(self, prefix: bytes, changes: Mapping[bytes, bytes | None]) -> None:
        for key, value in changes.items():
            if value is None:
                self.rows.pop(prefix + key, None)
            else:
                self.rows[prefix + key] = value

    def close(self) -> None:
        self.rows.clear()
