"""Cells of which a file says more than their value."""

from typing import Self


class FormattedNumber(int):
    """A whole number that a workbook shows with some text, as 17 may be shown as P-017."""

    shown: str

    def __new__(cls, number: int, shown: str) -> Self:
        cell = super().__new__(cls, number)
        cell.shown = shown
        return cell


class RoundedNumber(int):
    """A whole number that is too long for the 32 bits that held it, so it may have been another."""


class UnsavedFormula(str):
    """A formula that no spreadsheet has worked out yet. Its text is its place, such as B7."""
