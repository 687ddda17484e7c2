"""The only source of randomness: a keyed hash of the secret."""

import hashlib
import struct

from stream_alloc.errors import UserError

_pack = struct.Struct("<QQQ").pack


def secret_bytes(secret: str) -> bytes:
    if not isinstance(secret, str) or not secret:
        raise UserError("the secret must be text, and not empty")
    return secret.encode(errors="surrogateescape")


class Draws:
    """Makes the random draws, each the same on every machine and for ever."""

    def __init__(self, secret: str, experiment_name: str) -> None:
        key = hashlib.blake2b(experiment_name.encode() + b"\0" + secret_bytes(secret)).digest()
        keyed = hashlib.blake2b(key=key, digest_size=16)
        keyed.update(b"draw")  # absorbs the key's block once, not in every draw
        self._copy = keyed.copy

    def draw(self, season: int, bin: int, count: int) -> int:
        """Make draw number `count` of a bin in a season: a whole number, uniform on 128 bits."""
        hasher = self._copy()
        hasher.update(_pack(season, bin, count))
        return int.from_bytes(hasher.digest())
