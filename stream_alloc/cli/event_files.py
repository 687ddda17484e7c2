"""What `send` and `run` share: the options that say how to read a file of events."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import typer

from stream_alloc.cli import table_options
from stream_alloc.cli.table_options import column_option
from stream_alloc.cli.terminal import printable
from stream_alloc.errors import UserError

if TYPE_CHECKING:
    from stream_alloc.experiment import Experiment
    from stream_alloc.files.table_events import TableEvents
    from stream_alloc.record.base import ExperimentRecord


class TableOptions(NamedTuple):
    """The options that say what a table's columns mean, and how its file is written."""

    kind: Annotated[
        Literal["arrival", "outcome"] | None,
        typer.Option("--type", help="The type of events that name none, or to take from a table."),
    ] = None
    subject: Annotated[
        str | None, column_option("The column of subjects' ids. [default: subject]")
    ] = None
    outcome: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]COLUMN",
            help="An outcome's column. [default: the outcome's name, outcome or value]",
        ),
    ] = None
    outcome_id: Annotated[
        str | None, column_option("The column of outcomes' ids. [default: outcome_id or id]")
    ] = None
    allowed: Annotated[
        str | None,
        column_option("The treatments that each may have, as in a;b. [default: allowed]"),
    ] = None
    forced: Annotated[
        str | None, column_option("The column of testers' treatments. [default: forced]")
    ] = None
    time: Annotated[
        str | None, column_option("Each row's time, which also orders the rows. [default: time]")
    ] = None
    arrival_time: Annotated[
        str | None, column_option("The arrival's time, if that differs. [default: arrival_time]")
    ] = None
    by: Annotated[str | None, column_option("Who recorded each row. [default: by]")] = None
    missing: table_options.MissingCodes = None
    recode: table_options.Recoding = None
    missing_in: table_options.MissingIn = None
    where: table_options.Where = None
    as_is: table_options.AsIs = False
    encoding: table_options.Encoding = None
    sheet: table_options.Sheet = None
    decimal: table_options.DecimalMark = None

    def is_table(self, file: Path, *, corrects: bool = False) -> bool:
        """Say whether the file is a table, and refuse a table's options for one that is not."""
        from stream_alloc.files.table_events import is_table

        if is_table(file) or (self.subject and not file.is_file()):
            return True
        columns = [self.subject, self.outcome, self.time, *self._of_edition_2()]
        if corrects or any([*columns, self.missing, self.recode, self.where, self.missing_in]):
            raise UserError(
                "--subject, --outcome, --missing, --recode and their like are for a table, and "
                "this is read as JSON Lines; a table in a pipe needs --subject"
            )
        return False

    def read(
        self, experiment: "Experiment", file: Path, record: "ExperimentRecord | None"
    ) -> "TableEvents":
        from stream_alloc.files.table_events import EventColumns, TableEvents
        from stream_alloc.files.tables import Hints
        from stream_alloc.inputs.readings import NEWEST_READING

        for option in self._of_edition_2():
            check_edition_2(experiment, option)
        missing, recode = table_options.outcome_codes(self.missing, self.recode)
        layout = EventColumns(
            subject=self.subject or "subject",
            outcome=self.outcome,
            kind=self.kind,
            missing=missing,
            recode=recode,
            outcome_id=self.outcome_id,
            allowed=self.allowed,
            forced=self.forced,
            shaping=table_options.shaping(self.where, self.missing_in, self.time, self.as_is),
            arrival_time=self.arrival_time,
            by=self.by,
        )
        hints = Hints(self.encoding, self.sheet, self.decimal)
        look_up = partial(_treatment_of, record)
        began_earlier = record is not None and record.reading() not in (None, NEWEST_READING)
        return TableEvents(experiment, file, layout, hints, look_up, began_earlier=began_earlier)

    def _of_edition_2(self) -> list[str]:
        new = ("outcome_id", "allowed", "forced", "arrival_time", "by")
        return [f"--{name.replace('_', '-')}" for name in new if getattr(self, name)]


with_table_options = table_options.with_options(TableOptions)


def check_edition_2(experiment: "Experiment", option: str) -> None:
    from stream_alloc.experiment.capabilities import capabilities_of

    if not capabilities_of(experiment).takes_terms:
        raise UserError(f"{option} needs `edition = 2`, and this experiment is edition 1")


def _treatment_of(record: "ExperimentRecord | None", subject: str) -> str | None:
    with suppress(UserError):  # the experiment has not begun, or this user may not read it
        if record and (assignment := record.assignment(subject)):
            return assignment["treatment"]
    return None


def print_notes(table: "TableEvents | None") -> None:
    for line in table.notes.lines() if table else ():
        typer.echo(printable(f"{line}."), err=True)
