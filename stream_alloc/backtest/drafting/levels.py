"""The distinct values of a column, as an experiment file would name them."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from stream_alloc.backtest.trial import Indices
from stream_alloc.experiment.covariates import MAX_NAME_LENGTH, exact_level_key, level_key
from stream_alloc.files.columns import keeps_zeros
from stream_alloc.files.encodings import fold
from stream_alloc.files.numbers import is_blank, parse_number
from stream_alloc.files.tables import Table


class ColumnLevels(NamedTuple):
    """A column's distinct values, and which of them each row has."""

    names: list[str]  # in their natural order
    of_row: Indices  # places among the names; -1 where the cell is blank

    @property
    def counts(self) -> Indices:
        return np.bincount(self.of_row[self.of_row >= 0], minlength=len(self.names))


def levels_of(table: Table, column: str) -> ColumnLevels:
    """Find a column's levels.

    Spellings that the engine takes as one are one level, under the commonest of them.
    """
    cells = table.columns[column]
    texts = {cell: str(cell) for cell, _ in Counter(cells).most_common()}
    # "None" is a level, as in a dose of none, unless the others are numbers.
    has_words = any(not is_blank(text) and parse_number(text) is None for text in texts.values())
    key_of = exact_level_key if keeps_zeros(table, column) else level_key
    keys = {
        cell: key_of(fold(text))
        for cell, text in texts.items()
        if not is_blank(text) or (has_words and fold(text) == "none")
    }
    commonest = {key: cell for cell, key in reversed(keys.items())}
    ordered = sorted(commonest.values(), key=_natural_order)
    places = {keys[cell]: place for place, cell in enumerate(ordered)}
    place_of = {cell: places[key] for cell, key in keys.items()}
    return ColumnLevels(
        [re.sub(r"^(-?\d+)\.0$", r"\1", texts[cell]) for cell in ordered],
        np.array([place_of.get(cell, -1) for cell in cells], np.intp),
    )


def is_name(text: str) -> bool:
    """Whether an experiment file may hold this text as a name."""
    return len(text) <= MAX_NAME_LENGTH and not re.search(r"[\x00-\x1f\x7f-\x9f]", text)


def _natural_order(cell: str | float) -> tuple[float, str]:
    """A key that sorts numbers and codes by size, and then text, with "dose 9" before "dose 10"."""
    number = parse_number(cell) if isinstance(cell, str) else cell
    text = re.sub(r"\d+", lambda digits: digits[0].zfill(20), fold(str(cell)))
    return np.inf if number is None else number, text
