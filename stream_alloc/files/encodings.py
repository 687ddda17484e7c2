"""Text from bytes that may not say what their encoding is."""

import codecs
import json
import re
import unicodedata
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from stream_alloc.errors import UserError

# Windows code pages, then those of DOS and the old Mac. cp1252 is tried before them all.
_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "cp866", "mac_roman"),
)
_SAMPLE_LINES = 5000
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


class Text(NamedTuple):
    """A file's decoded text, and how far its characters can be trusted.

    `certain` is None unless the encoding was inferred. Then it holds the characters beyond ASCII
    that every likely encoding agrees on.
    """

    content: str
    certain: frozenset[str] | None = None


def decode(raw: bytes, stated: str | None, words: Iterable[str]) -> Text:
    """Turn a file's bytes into text, by its byte order mark, the `stated` encoding or UTF-8.

    Failing those, it chooses the code page that spells most of the known `words`.
    """
    marked = json.detect_encoding(raw[:4])
    encoding = marked if marked != "utf-8" else stated
    try:
        return Text(raw.decode(encoding or "utf-8").removeprefix("\ufeff"))
    except LookupError:
        raise UserError(f"--encoding: {stated!r} is not the name of an encoding") from None
    except UnicodeError as error:
        if encoding not in (None, "utf-8-sig"):
            before = raw[: getattr(error, "start", 0)]
            row = before.count(b"\n") + 1
            raise UserError(f"row {row:,} is not valid {encoding}") from None
    return _infer(raw.removeprefix(codecs.BOM_UTF8), words)


def fold(text: str) -> str:
    """The form in which texts are compared, ignoring case, spacing and how accents are stored."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _infer(raw: bytes, words: Iterable[str]) -> Text:
    lines = (line[0] for line in re.finditer(rb"[^\r\n]+", raw) if not line[0].isascii())
    sample = b"\n".join(islice(lines, _SAMPLE_LINES))
    telling = list(islice({fold(word): None for word in words if not word.isascii()}, 200))
    readings = {page: _read(sample, page) for page in ("cp1252", *_CODE_PAGES)}
    scores = {page: sum(map(fold(text).count, telling)) for page, text in readings.items()}
    likely = [page for page, score in scores.items() if score == max(scores.values())]
    certain = frozenset.intersection(*(frozenset(readings[page]) for page in likely))
    return Text(_read(raw, likely[0]), certain - {"\ufffd"})


def _read(raw: bytes, page: str) -> str:
    if page == "cp1252":  # also a UTF-8 file into which a few such bytes were pasted
        return raw.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
    return raw.decode(page, "replace")
