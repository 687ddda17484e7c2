"""Text from bytes that may not say what their encoding is."""

import codecs
import io
import json
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import filterfalse, islice
from typing import IO, NamedTuple

from stream_alloc.errors import UserError

# Windows code pages, then those of DOS and the old Mac. cp1252 is tried before them all.
_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "cp866", "mac_roman"),
)
_SAMPLE_LINES = 5000
_CHUNK_BYTES = 2**20
_STRAY_BYTES = "stream_alloc.cp1252"  # the name of a way to read bytes that are not UTF-8


class Text(NamedTuple):
    """A file's decoded text, and how far its characters can be trusted.

    `certain` is None unless the encoding was inferred. Then it holds the characters beyond ASCII
    that every likely encoding agrees on.
    """

    content: str
    certain: frozenset[str] | None = None


def decode(raw: bytes, stated: str | None, words: Iterable[str]) -> Text:
    """Turn a file's bytes into text, as `open_text` does."""
    text, certain = open_text(io.BytesIO(raw), stated, words)
    text.reconfigure(newline="")
    return Text(text.read().removeprefix("\ufeff"), certain)


def open_text(
    file: IO[bytes], stated: str | None, words: Iterable[str]
) -> tuple[io.TextIOWrapper, frozenset[str] | None]:
    """Open a file as text, by its byte order mark, the `stated` encoding or UTF-8.

    Failing those, it chooses the code page that spells most of the known `words`, and also gives
    the characters that are certain, as in `Text`. It never holds the whole file.
    """
    marked = json.detect_encoding(file.read(4))
    encoding = marked if marked != "utf-8" else stated
    try:
        row = _first_invalid_row(file, encoding or "utf-8")
    except LookupError:
        raise UserError(f"--encoding: {stated!r} is not the name of an encoding") from None
    if row is None:
        file.seek(0)
        return io.TextIOWrapper(file, encoding or "utf-8"), None
    if encoding not in (None, "utf-8-sig"):
        raise UserError(f"row {row:,} is not valid {encoding}")
    start = len(codecs.BOM_UTF8) if encoding == "utf-8-sig" else 0
    file.seek(start)
    page, certain = _infer(file, words)
    file.seek(start)
    return io.TextIOWrapper(file, *_codec(page)), certain


def fold(text: str) -> str:
    """The form in which texts are compared, ignoring case, spacing and how accents are stored."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _first_invalid_row(file: IO[bytes], encoding: str) -> int | None:
    io.TextIOWrapper(io.BytesIO(), encoding)  # this refuses a codec that is not for text
    decoder, row = codecs.getincrementaldecoder(encoding)(), 1
    file.seek(0)
    try:
        while chunk := file.read(_CHUNK_BYTES):
            row += decoder.decode(chunk).count("\n")
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        before: bytes = getattr(error, "object", b"")[: getattr(error, "start", 0)]
        return row + before.count(b"\n")
    return None


def _infer(file: IO[bytes], words: Iterable[str]) -> tuple[str, frozenset[str]]:
    sample = b"\n".join(islice(_lines_beyond_ascii(file), _SAMPLE_LINES))
    telling = list(islice({fold(word): None for word in words if not word.isascii()}, 200))
    readings = ((page, fold(sample.decode(*_codec(page)))) for page in ("cp1252", *_CODE_PAGES))
    scores = {page: sum(map(text.count, telling)) for page, text in readings}
    likely = [page for page, score in scores.items() if score == max(scores.values())]
    certain = frozenset.intersection(*(frozenset(sample.decode(*_codec(page))) for page in likely))
    return likely[0], certain - {"\ufffd"}


def _lines_beyond_ascii(file: IO[bytes]) -> Iterator[bytes]:
    """Yield such lines until they fill a chunk or so, since each is decoded in many ways."""
    size = 0
    while size < _CHUNK_BYTES and (chunk := file.read(_CHUNK_BYTES) + file.readline(_CHUNK_BYTES)):
        for line in filterfalse(bytes.isascii, chunk.splitlines()):
            size += len(line)
            yield line


def _codec(page: str) -> tuple[str, str]:
    """A code page's codec and way with errors. cp1252 also reads UTF-8 with a few stray bytes."""
    return ("utf-8", _STRAY_BYTES) if page == "cp1252" else (page, "replace")


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_cp1252)
