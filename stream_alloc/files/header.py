"""Finding the row that names a table's columns."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import NamedTuple

from stream_alloc.errors import UserError
from stream_alloc.experiment.reading import shorten, unknown
from stream_alloc.files.encodings import fold
from stream_alloc.files.roles import Role

SEARCHED_ROWS = 100
_LISTED_COLUMNS = 12
_MOST_OF_A_ROLE = 30  # columns that are read although nobody asked for them
NOT_A_TABLE = (
    "it is not a table in a known format; give CSV or other delimited text, xlsx, Parquet, or a "
    "file of Stata, SPSS, SAS or R"
)

# Text is stripped, and "" is an empty cell. A number is one that the file itself stores as such.
Cell = str | int | float
Row = tuple[int, list[Cell]]  # its number in the file, and its cells


class Header(NamedTuple):
    """A row that may name a table's columns."""

    row: int
    names: list[str]
    found: list[str]  # the wanted columns among them

    @property
    def width(self) -> int:
        """How many of its cells hold a name."""
        return sum(name != "" for name in self.names)

    @property
    def fit(self) -> tuple[int, int]:
        """A key by which the likeliest header sorts last.

        A title may repeat a column's name, but the header has more of them, or is wider.
        """
        return len(self.found), self.width

    def position(self, column: str) -> int:
        """The place of the one column with this name. An exact spelling beats a loose one."""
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
    takes_all: bool = False  # also every other column that has a name of its own
    roles: Sequence[Role] = ()  # also the first few columns whose names suggest each of these
    labelled: Sequence[str] = ()  # the columns whose every code is to have its label

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.optional]))

    def chosen(self, header: Header) -> list[str]:
        """The columns to read from a table with this header."""
        counts, taken = Counter(map(fold, header.names)), {"", *map(fold, header.found)}
        others = [n for n in header.names if fold(n) not in taken and counts[fold(n)] == 1]
        if not self.takes_all:
            fitting = (islice(filter(role.fits, others), _MOST_OF_A_ROLE) for role in self.roles)
            others = list(dict.fromkeys(chain.from_iterable(fitting)))
        return [*header.found, *others]

    def likeliest_header(self, rows: Iterable[Row]) -> Header:
        headers = (self._as_header(row) for row in islice(rows, SEARCHED_ROWS))
        return max(headers, key=lambda header: header.fit, default=Header(0, [], []))

    def choose(
        self,
        noun: str,
        tables: Iterable[str],
        name: str | None,
        rows: Callable[[str], Iterable[Row]],
    ) -> tuple[str, Header]:
        """Choose one of a file's tables: the named one, or the only one with the wanted columns."""
        known = list(tables)
        alike = [each for each in known if not name or fold(each) == fold(name)]
        named = [each for each in alike if each == name] or alike
        if not named:
            raise UserError(unknown(noun, name or "", known))
        headers = {each: self.likeliest_header(rows(each)) for each in named}
        suitable = [each for each, header in headers.items() if self._is_met(header)]
        if len(suitable) > 1:
            raise UserError(
                f"the {noun}s {shorten(suitable)} all have the columns; choose with --sheet"
            )
        return max(headers.items(), key=lambda each: (each[0] in suitable, each[1].fit))

    def _is_met(self, header: Header) -> bool:
        return bool(header.found) and set(self.required) <= set(header.found)

    def check(self, header: Header) -> None:
        """Refuse a header that is empty, or lacks a required column."""
        names = [name for name in header.names if name]
        if not names:
            raise UserError("it is empty")
        for column in self.required:
            if column not in header.found:
                if re.search(r"[\x00-\x08\x0e-\x1f\ufffd]", "".join(names)):
                    raise UserError(NOT_A_TABLE)
                known = [name[:100] for name in names[:1000]]
                raise UserError(f"row {header.row}: {_unknown_column(column, known)}")

    def _as_header(self, row: Row) -> Header:
        names = [str(cell) for cell in row[1]]
        folded = set(map(fold, set(names)))
        return Header(row[0], names, [each for each in self.columns if fold(each) in folded])


def _unknown_column(column: str, known: list[str]) -> str:
    if difflib.get_close_matches(column[:100], known):
        return unknown("column", column, known)
    listed = ", ".join(map(shorten, known[:_LISTED_COLUMNS]))
    more = " and others" if len(known) > _LISTED_COLUMNS else ""
    return f"unknown column {shorten(column)}; the table has {listed}{more}"


def read_by_column(
    names: Sequence[str], wanted: Wanted, read: Callable[[list[str]], Iterable[list[Cell]]]
) -> tuple[Header, Iterator[Row]]:
    """Make a header and rows from a format that stores its data column by column.

    `read` gives the columns that it is asked for. Rows are numbered as in a spreadsheet, where the
    header is row 1.
    """
    header = wanted.likeliest_header([(1, [name.strip() for name in names])])
    wanted.check(header)
    places = sorted(set(map(header.position, wanted.chosen(header))))
    columns = dict(zip(places, read([names[place] for place in places]), strict=True))
    # A row is not empty just because the columns that were read are.
    unread: list[Cell] = [0] * max(map(len, columns.values()), default=0)
    cells = zip_longest(*(columns.get(place, unread) for place in range(len(names))), fillvalue="")
    return header, enumerate(map(list, cells), 2)
