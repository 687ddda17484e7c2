"""When each of a table's events happened."""

from collections.abc import Collection, Iterator

from stream_alloc.engine.outcome_names import OutcomeNames
from stream_alloc.experiment import Experiment
from stream_alloc.files.columns import only_one
from stream_alloc.files.doubts import Doubt, likely_column
from stream_alloc.files.roles import Role
from stream_alloc.files.tables import Table
from stream_alloc.files.times import read_times


def time_headings(event: str) -> list[str]:
    """List the usual headings of the column that dates only the arrival, or only one outcome."""
    return [f"{event}_time", f"{event} time"]


class EventTimes:
    """Gives each event the time in its own column, or else that of its row.

    Without a window, a column that holds no dates is passed over: it may count weeks or days.
    """

    def __init__(
        self, table: Table, experiment: Experiment, of_rows: str | None, of_arrivals: str | None
    ) -> None:
        self._table, self._outcomes = table, OutcomeNames(experiment)
        self._of_rows, self._of_arrivals = of_rows, of_arrivals or of_rows
        names = {None: experiment.outcome.name} | {name: name for name in self._outcomes.further}
        self._own = {
            key: column
            for key, name in names.items()
            if name and (column := only_one(table, time_headings(name), "one heading"))
        }
        self._times = {
            column: read_times(table, column, is_needed=self._outcomes.has_windows)
            for column in filter(None, [of_rows, of_arrivals, *self._own.values()])
        }

    def has(self, name: str | None) -> bool:
        return self._column_of(name) is not None

    def of_arrival(self, index: int) -> int | None:
        return self._at(self._of_arrivals, index)

    def of_outcome(self, name: str | None, index: int) -> int | None:
        return self._at(self._column_of(name), index)

    def doubts(self, names: Collection[str | None], *, has_arrivals: bool) -> Iterator[Doubt]:
        """Look for times that would make a window meaningless, in a table with these outcomes."""
        outcomes = self._outcomes
        columns = {
            self._column_of(name)
            for name in names
            if any(each.window for each in outcomes.changed_by("outcome", name))
        }
        hint = likely_column(self._table, Role.TIME)
        lacks_times = None in columns or (has_arrivals and self._of_arrivals is None)
        if lacks_times and outcomes.has_windows:
            yield Doubt(
                "The experiment has a `window`, but the table has no column of times, so its "
                f"events would be dated by their sending. Name that column with --time{hint}"
            )
        elif has_arrivals and self._of_arrivals in columns:
            yield Doubt(
                f"The column {self._of_arrivals} would date both a row's arrival and its outcome, "
                "so the `window` could not tell them apart. Name the arrivals' own column with "
                "--arrival-time, or choose one kind of event with --type",
                is_grave=True,
            )

    def _column_of(self, name: str | None) -> str | None:
        return self._own.get(name, self._of_rows)

    def _at(self, column: str | None, index: int) -> int | None:
        times = self._times[column] if column else None
        if times and times[index] is None and self._outcomes.has_windows:
            self._table.notes.add(
                f"sent with no time, as {column} is empty", self._table.rows[index]
            )
        return times[index] if times else None
