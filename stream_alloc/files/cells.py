"""Cells of which a file says more than their value."""

from typing import Self

import numpy as np


class Respelt:
    """A cell that an earlier release read otherwise. As an id, it may be known by that spelling."""

    former: str


class FormattedNumber(int, Respelt):
    """A whole number that a workbook shows with some text, as 17 may be shown as P-017."""

    shown: str

    def __new__(cls, number: int, shown: str) -> Self:
        cell = super().__new__(cls, number)
        cell.shown, cell.former = shown, str(number)
        return cell


class RespeltText(str, Respelt):
    """Text that a file stores as a number, such as a factor's level."""

    def __new__(cls, text: str, former: object) -> Self:
        cell = super().__new__(cls, text)
        cell.former = str(former)
        return cell


class RoundedNumber(int, Respelt):
    """A whole number that is too long for the 32 bits that held it, so it may have been another."""

    def __new__(cls, number: int) -> Self:
        cell = super().__new__(cls, number)
        cell.former = str(int(float(str(np.float32(number)))))
        return cell


class UnsavedFormula(str):
    """A formula that no spreadsheet has worked out yet. Its text is its place, such as B7."""
