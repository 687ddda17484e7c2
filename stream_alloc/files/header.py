"""Finding the row that names a table's columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from stream_alloc.errors import UserError
from stream_alloc.experiment.reading import shorten, unknown
from stream_alloc.files.encodings import fold

SEARCHED_ROWS = 100

# Text is stripped, and "" is an empty cell. A number is one that the file itself stores as such.
Cell = str | int | float
Row = tuple[int, list[Cell]]  # its number in the file, and its cells


class Header(NamedTuple):
    row: int
    names: list[str]
    found: list[str]  # the wanted columns among them

    @property
    def fit(self) -> tuple[int, int]:
        """A title may repeat a column's name, but the header has more of them, or is wider."""
        return len(self.found), sum(map(bool, self.names))

    def position(self, column: str) -> int:
        exact = [place for place, name in enumerate(self.names) if name == column]
        loose = [place for place, name in enumerate(self.names) if fold(name) == fold(column)]
        first, *others = exact or loose
        if others:
            raise UserError(
                f"row {self.row}: columns {first + 1} and {others[0] + 1} are both named "
                f"{shorten(column)}; rename one"
            )
        return first


@dataclass(frozen=True)
class Wanted:
    """The columns to read, and the other words that the table is expected to hold."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    words: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.optional]))

    def likeliest_header(self, rows: Iterable[Row]) -> Header:
        headers = (self._as_header(row) for row in islice(rows, SEARCHED_ROWS))
        return max(headers, key=lambda header: header.fit, default=Header(0, [], []))

    def is_met(self, header: Header) -> bool:
        return bool(header.found) and set(self.required) <= set(header.found)

    def check(self, header: Header) -> None:
        names = [name for name in header.names if name]
        if not names:
            raise UserError("it is empty")
        for column in self.required:
            if column not in header.found:
                raise UserError(f"row {header.row}: {unknown('column', column, names[:1000])}")

    def _as_header(self, row: Row) -> Header:
        names = [str(cell) for cell in row[1]]
        folded = set(map(fold, names))
        return Header(row[0], names, [each for each in self.columns if fold(each) in folded])
