"""Which of a table's columns hold which of an experiment's outcomes."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from stream_alloc.engine.outcome_names import NamedOutcome, OutcomeNames
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.reading import shorten
from stream_alloc.files import columns
from stream_alloc.files.encodings import fold
from stream_alloc.files.tables import Table

_USUAL_VALUES = ("outcome", "value")
_USUAL_NAMES = ("name", "outcome_name", "metric")


class OutcomeColumn(NamedTuple):
    """A column of outcomes, as it was read."""

    heading: str
    names: Sequence[str | None]  # each row's outcome, and None for the primary one
    values: list[float | str | None]
    is_missing: list[bool]


class OutcomeFinder:
    """Finds each outcome under its own name, or in the column that the user chose for it.

    A table may instead have one column of values, and another that says which outcome each is.
    """

    def __init__(
        self, experiment: Experiment, chosen: Sequence[str], taken: Collection[str]
    ) -> None:
        """Each of `chosen` is COLUMN or NAME=COLUMN. `taken` are folded names with other uses."""
        self.outcomes = OutcomeNames(experiment)
        self._primary_name = experiment.outcome.name
        further = [name for name in self.outcomes.further if self.outcomes.takes(name)]
        self.names = [*filter(None, [self._primary_name]), *further]
        self._chosen: dict[str | None, str] = {}
        for each in chosen:
            name, column = self._split(each)
            if self._chosen.setdefault(name, column) != column:
                raise UserError(f"--outcome gives two columns for {name or 'the primary outcome'}")
        self.required = list(self._chosen.values())
        used = {*taken, *map(fold, self.required)}
        usual: dict[str | None, list[str]] = {name: [name] for name in further}
        usual = {None: list(filter(None, [self._primary_name, *_USUAL_VALUES]))} | usual
        self._usual = {
            name: list({fold(each): each for each in headings if fold(each) not in used}.values())
            for name, headings in usual.items()
            if name not in self._chosen
        }
        self._naming = [each for each in _USUAL_NAMES if self.names and each not in used]
        self.optional = [each for some in (*self._usual.values(), self._naming) for each in some]

    def made_from(self, name: str | None) -> list[NamedOutcome]:
        """List the outcomes that events of this name add to. An unknown name has none."""
        return self.outcomes.changed_by("outcome", name)

    def read(
        self, table: Table, missing: Sequence[str], recode: Mapping[str, float]
    ) -> list[OutcomeColumn]:
        """Read each column of outcomes. `recode` serves those that were chosen, or the only one."""
        found = {
            name: columns.only_one(table, each, "--outcome") for name, each in self._usual.items()
        }
        headings = {name: each for name, each in (self._chosen | found).items() if each}
        if recode and not self._chosen and len(headings) > 1:
            raise UserError(
                f"{table.name} has the outcomes {shorten(list(headings.values()))}; name those "
                "that --recode is for with --outcome"
            )
        read = []
        for name, heading in headings.items():
            codes = recode if name in self._chosen or not self._chosen else {}
            names = (None if name else self._row_names(table)) or [name] * len(table.rows)
            read.append(
                OutcomeColumn(
                    heading, names, *columns.read_outcomes(table, heading, missing, codes)
                )
            )
        return read

    def _split(self, choice: str) -> tuple[str | None, str]:
        """Find which outcome a choice is for. A column's own name may hold an equals sign."""
        name, _, column = (part.strip() for part in choice.partition("="))
        is_misspelt = column and difflib.get_close_matches(name, self.names, cutoff=0.8)
        if not self._is_listed(name) and not is_misspelt:
            return None, choice
        try:
            return self.outcomes.read(name), column or choice
        except ValueError as error:
            raise UserError(f"--outcome: {str(error).removeprefix('name: ')}") from None

    def _is_listed(self, name: str) -> bool:
        return fold(name) in map(fold, [*self.names, *self.outcomes.further])

    def _row_names(self, table: Table) -> list[str | None] | None:
        """Read the column that names each row's outcome. One that names people is passed over."""
        for heading in filter(table.asked.__contains__, self._naming):
            names = columns.read_names(table, heading, self.names)
            if any(name in self.names for name in names):
                return [None if name == self._primary_name else name for name in names]
        return None
