"""Reads a file with one subject on each line, and finds those subjects in a log."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from stream_alloc.engine.intake import Intake, Invalid
from stream_alloc.engine.items import ControlItem, OutcomeItem, RegistryItem
from stream_alloc.errors import UserError
from stream_alloc.files.encodings import decode
from stream_alloc.transfer.passages import Passage

_MOST_BYTES = 64 * 2**20


class Listed(NamedTuple):
    """The subjects of a list, as the log spells them, and the lines that match none."""

    subjects: set[str]
    unknown: list[str]


def read_ids(file: Path) -> list[str]:
    """Read the lines that are not blank."""
    try:
        with file.open("rb") as stream:
            raw = stream.read(_MOST_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read {file}: {error.strerror}") from None
    if len(raw) > _MOST_BYTES:
        raise UserError(f"{file} is over the limit of {_MOST_BYTES // 2**20} MiB")
    text = decode(raw, None, ()).content
    lines = (line.rstrip("\n") for line in io.StringIO(text, newline=None))
    if ids := list(dict.fromkeys(line for line in lines if line.strip())):
        return ids
    raise UserError(f"{file} lists no subject: give one id on each line")


def find_listed(lines: list[str], intake: Intake, passages: Iterable[Passage]) -> Listed:
    spellings = {line: set(_spellings(line, intake)) for line in lines}
    wanted = set().union(*spellings.values())
    found = wanted.intersection(_subject_of(item) for each in passages for item in each.read)
    return Listed(found, [line for line in lines if found.isdisjoint(spellings[line])])


def _subject_of(item: RegistryItem | Invalid) -> str | None:
    if isinstance(item, Invalid):
        return item.rejection["subject"]
    return None if isinstance(item, ControlItem) else item.subject


def _spellings(line: str, intake: Intake) -> Iterator[str]:
    """List the ids that a line may stand for. A spreadsheet adds quotes, and empty cells."""
    plain = [line, line.strip()]
    for delimiter in ",;\t":
        if len(line) < csv.field_size_limit():
            [row] = csv.reader([line.strip()], delimiter=delimiter)
            cells = list(filter(None, row))
            plain += cells if len(cells) == 1 else []
    for text in set(plain):
        yield text
        event = {"subject": text, "value": None, "id": "1"}
        item = intake.read(msgspec.json.encode(event), "outcomes", None, 0)
        # It may be refused for another cause than its id, such as having no `time`.
        if isinstance(item, OutcomeItem):
            yield item.subject
        elif isinstance(item, Invalid) and item.rejection["subject"]:
            yield item.rejection["subject"]
