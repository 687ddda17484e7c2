"""Messages between two processes on one machine: a length, and then MessagePack."""

import asyncio
from typing import IO

import msgspec

_LENGTH_BYTES = 4


def framed(message: object) -> bytes:
    packed = msgspec.msgpack.encode(message)
    return len(packed).to_bytes(_LENGTH_BYTES) + packed


def read_frame(stream: IO[bytes]) -> bytes:
    """Read one message. It is empty, or cut short, if the other side has gone."""
    return stream.read(int.from_bytes(stream.read(_LENGTH_BYTES)))


async def next_frame(stream: asyncio.StreamReader) -> bytes:
    """Wait for one message. Raises `asyncio.IncompleteReadError` if the other side has gone."""
    return await stream.readexactly(int.from_bytes(await stream.readexactly(_LENGTH_BYTES)))
