"""JSON Lines from a file or a pipe, as soon as each line is whole."""

import codecs
import json
import re
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from io import BufferedReader
from itertools import chain
from pathlib import Path
from typing import cast

from stream_alloc.errors import UserError
from stream_alloc.events import MAX_AMENDMENT_BYTES

_CHUNK_BYTES = 64 * 1024
_LONGEST_LINE = MAX_AMENDMENT_BYTES + 1
_ARRAY_ON_MANY_LINES = re.compile(rb"(\xef\xbb\xbf)?\s*\[[ \t]*(\{.*,[ \t]*)?[\r\n]")
# Schema Registry's frame is a zero byte and a schema's number, which can hold a line break.
FRAME = re.compile(rb"\0\0(?!\xfe\xff).{3}[^\0]", re.DOTALL)
_LINE = re.compile(rb"(?!\0\0.{0,3}\Z)((?:\0\0.{3}\{)?+[^\r\n]*+)[\r\n]", re.DOTALL)
_END_OF_FILE_MARK = b"\x1a"


def read_lines(path: Path | None) -> Iterator[list[bytes]]:
    """The lines that each read completes, in UTF-8. None or "-" is standard input.

    Blank lines are left out. A line over the limit is cut, and is still over the limit.
    """
    piped = path is None or str(path) == "-"
    name = "standard input" if piped else path
    try:
        with nullcontext(sys.stdin.buffer) if piped else open(str(path), "rb") as stream:
            unfinished = b""
            for number, chunk in enumerate(_utf8_chunks(cast(BufferedReader, stream))):
                # Read line by line, an array would lose every event but its last.
                if number == 0 and _ARRAY_ON_MANY_LINES.match(chunk):
                    raise UserError(f"{name} is a JSON array, not JSON Lines: try `jq -c '.[]'`")
                if len(unfinished) == _LONGEST_LINE and b"\n" not in chunk and b"\r" not in chunk:
                    continue
                *lines, unfinished = _split(unfinished + chunk)
                unfinished = unfinished[:_LONGEST_LINE]
                if events := _events(lines):
                    yield events
            if events := _events([unfinished.removesuffix(_END_OF_FILE_MARK)]):
                yield events
    except OSError as error:
        raise UserError(f"cannot read {name}: {error.strerror}") from None
    except UnicodeError as error:
        raise UserError(f"{name} is damaged: {error}") from None


def _split(text: bytes) -> list[bytes]:
    """Split text into its whole lines, followed by what is left of an unfinished one."""
    if b"\0\0" not in text:
        return text.replace(b"\r", b"\n").split(b"\n")
    lines, start = [], 0
    while line := _LINE.match(text, start):
        lines.append(line[1])
        start = line.end()
    return [*lines, text[start:]]


def _events(lines: list[bytes]) -> list[bytes]:
    return [line[:_LONGEST_LINE] for line in lines if line.removeprefix(codecs.BOM_UTF8).strip()]


def _utf8_chunks(stream: BufferedReader) -> Iterator[bytes]:
    chunks = iter(lambda: stream.read1(_CHUNK_BYTES), b"")
    start = b""
    while _is_too_short(start) and (chunk := next(chunks, b"")):
        start += chunk
    encoding = "utf-8" if FRAME.match(start) else json.detect_encoding(start)
    chunks = chain([start], chunks)
    if encoding.startswith("utf-8"):
        return chunks
    return (text.encode() for text in codecs.iterdecode(chunks, encoding))


def _is_too_short(start: bytes) -> bool:
    """Whether more bytes are needed to tell the encoding."""
    if start.startswith(b"\0\0"):  # a frame begins like UTF-32
        return len(start) < 6
    return len(start) < 4 and b"\n" not in start
