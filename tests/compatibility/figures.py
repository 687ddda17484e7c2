"""Compares the figures that a release gave with those that this code gives."""

import math

# Sentences for people, which may be reworded. Each must still be there when it was.
_WORDED = ("note", "message", "who", "changes")


def differences(recorded, found, path=""):
    """Say where a recorded figure is missing or has changed. Fields may have been added."""
    if isinstance(recorded, dict) and isinstance(found, dict):
        for key, each in recorded.items():
            if key not in found:
                yield f"{path}.{key} is missing"
            elif key in _WORDED and each and found[key]:
                continue
            else:
                yield from differences(each, found[key], f"{path}.{key}")
    elif isinstance(recorded, list) and isinstance(found, list):
        if len(recorded) != len(found):
            yield f"{path} had {len(recorded)} items, and has {len(found)}"
            return
        for index, pair in enumerate(zip(recorded, found, strict=True)):
            yield from differences(*pair, f"{path}[{index}]")
    elif not _is_same(recorded, found):
        yield f"{path} was {recorded!r}, and is {found!r}"


def _is_same(recorded, found):
    if isinstance(recorded, float) and isinstance(found, float):
        return math.isclose(recorded, found, rel_tol=1e-9, abs_tol=1e-12)
    return recorded == found
