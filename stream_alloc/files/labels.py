"""Columns that store codes, and give each code a label."""

from collections.abc import Mapping
from typing import Self

from stream_alloc.experiment.covariates import NUMERAL, level_key
from stream_alloc.files.encodings import fold
from stream_alloc.files.formats import as_cell
from stream_alloc.files.header import Cell, Wanted


class Labelled(float):
    """A cell that holds a code with a label. As a number it is the code, and as text the label."""

    label: str

    def __new__(cls, code: float, label: str) -> Self:
        cell = super().__new__(cls, code)
        cell.label = label
        return cell

    def __str__(self) -> str:
        return self.label


def with_labels(
    cells: list[Cell], labels: Mapping[object, object], wanted: Wanted, column: str
) -> list[Cell]:
    """Replace a column's codes by their labels, unless the experiment names the codes."""
    present = set(cells) - {""}
    texts = {as_cell(code): str(as_cell(label)) for code, label in labels.items()}
    texts = {code: label for code, label in texts.items() if code in present and label}
    if len(texts) == len(present) and all(map(NUMERAL.fullmatch, texts.values())):
        return [texts.get(cell, cell) for cell in cells]  # numbers that were stored as categories
    words = {level_key(fold(word)) for word in wanted.words}
    by_label = {code for code, label in texts.items() if level_key(fold(label)) in words}
    by_code = {code for code in texts if level_key(fold(str(code))) in words}
    if fold(column) in map(fold, wanted.labelled):
        by_label = set(texts)
    elif wanted.takes_all or len(by_label) > 1 or (by_label and len(by_code) < 2):
        by_label |= texts.keys() - by_code
    else:
        by_label -= by_code
    read = {
        code: texts[code] if isinstance(code, str) else Labelled(code, texts[code])
        for code in by_label
    }
    return [read.get(cell, cell) for cell in cells]
