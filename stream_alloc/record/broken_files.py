"""Finds out whether a file that cannot be read may be that of an experiment with subjects."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.reading import MAX_FILE_BYTES
from stream_alloc.record.address import RecordAddress

_ANY_DESIGN = {"edition": 2, "treatments": ["a", "b"], "outcome": {"deadline": 1, "missing": 0}}


def may_have_begun(path: Path, locate: Callable[[Experiment], RecordAddress]) -> bool:
    """Look for a record under the file's own name, and under the `name` that is written in it."""
    text = ""
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            text = file.read(MAX_FILE_BYTES).replace(b"\0", b"").decode(errors="replace")
    for name in {path.stem, _written("name", text) or path.stem}:
        names = {"name": name, "prefix": _written("prefix", text)}
        try:
            if locate(Experiment.model_validate(_ANY_DESIGN | names)).open().exists():
                return True
        except ValidationError:  # no experiment could have that name
            continue
        except UserError:  # such as an outage, which hides the answer
            return True
    return False


def _written(key: str, text: str) -> str | None:
    found = re.search(rf"""^\W*{key}\s*=\s*["']?([\w.-]+)""", text, re.MULTILINE)
    return found[1] if found else None
