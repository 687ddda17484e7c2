"""Compares the figures that a release gave with those that this code gives."""

import math

import numpy as np

from stream_alloc.analysis.levels import Adjustment

# Sentences for people, which may be reworded. Each must still be there when it was.
_WORDED = ("note", "message", "who", "changes")


def unadjusted(strata, sides, factors, counts, means, weights):
    """Stands in for `levels.adjust`, since the releases left batches and balance groups in."""
    return Adjustment(weights, np.zeros_like(means), means, np.zeros_like(means))


def without_corrected(recorded, found):
    """Take out of a release's figures those that have been corrected, apart from by `adjust`."""
    for was, now in zip(recorded["results"], found["results"], strict=True):
        has_exclusions = any(each["excluded"] for each in was["flow"]["treatments"].values())
        for row, new_row in zip(was["comparisons"], now["comparisons"], strict=True):
            for field in set(_corrected_fields(row, new_row, has_exclusions)):
                row.pop(field, None)
    return recorded


def _corrected_fields(row, new_row, has_exclusions):
    if has_exclusions:  # an excluded subject's outcome is unknown too, and was left out of these
        yield "missing"
    if "welfare" in row and row["group"] == "all":  # the spread between bins was counted as risk
        yield from ("welfare", "verdict", "note")
    if row["verdict"] and "among so many treatments" in (new_row["note"] or ""):
        yield from ("verdict", "note")  # it did not allow for the number of treatments
    if new_row["by_elimination"]:  # a loser that went early was left with no verdict for ever
        yield from ("verdict", "note", "interval", "relative", "welfare")
    if "differ from the rest" in (row["note"] or "") and not new_row["note"]:
        # One side's outcomes hardly varied, and it had no interval though the other's did.
        yield from ("verdict", "note", "interval", "standard_error", "relative", "welfare")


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
    elif not _is_same(recorded, found, 1e-7 if ".welfare" in path else 1e-9):
        yield f"{path} was {recorded!r}, and is {found!r}"


def _is_same(recorded, found, tolerance):
    """A welfare's interval needs a wider tolerance, since its slopes are found numerically."""
    if isinstance(recorded, float) and isinstance(found, float):
        return math.isclose(recorded, found, rel_tol=tolerance, abs_tol=1e-12)
    return recorded == found
