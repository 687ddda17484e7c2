"""The pages of the manual, and their fenced blocks."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)


def blocks(page):
    return _FENCED.findall(page.read_text(encoding="utf-8"))


def prose(page):
    return _FENCED.sub("", page.read_text(encoding="utf-8"))


def save_if_named(text):
    """A block that begins with `# NAME.toml` or `# NAME.py` is that file."""
    if named := re.match(r"# (\w+\.(?:toml|py))\b", text):
        Path(named[1]).write_text(text, encoding="utf-8")
    return bool(named)
