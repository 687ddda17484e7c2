"""What `send` and `run` share: the options that say how to read a file of events."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import typer

from stream_alloc.cli.table_options import outcome_codes
from stream_alloc.cli.terminal import printable
from stream_alloc.errors import UserError

if TYPE_CHECKING:
    from stream_alloc.experiment import Experiment
    from stream_alloc.files.shaping import Shaping
    from stream_alloc.files.table_events import TableEvents
    from stream_alloc.record.base import ExperimentRecord

Kind = Annotated[
    Literal["arrival", "outcome"] | None,
    typer.Option("--type", help="The type of events that name none, or to take from a table."),
]
SubjectColumn = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="The column of subjects' ids. [default: subject]"),
]
OutcomeColumn = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="The column of outcomes. [default: outcome or value]"),
]
OutcomeIdColumn = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="The column of outcomes' ids. [default: outcome_id or id]"),
]
AllowedColumn = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN", help="The treatments that each may have, as in a;b. [default: allowed]"
    ),
]
ForcedColumn = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="The column of testers' treatments. [default: forced]"),
]


class TableOptions(NamedTuple):
    """The options that say what a table's columns mean, and how its file is written."""

    kind: str | None
    subject: str | None
    outcome: str | None
    outcome_id: str | None
    allowed: str | None
    forced: str | None
    missing: list[str] | None
    recode: list[str] | None
    encoding: str | None
    sheet: str | None
    decimal: Literal["point", "comma"] | None
    shaping: "Shaping"
    correct: bool = False

    def is_table(self, file: Path) -> bool:
        """Say whether the file is a table, and refuse a table's options for one that is not."""
        from stream_alloc.files.table_events import is_table

        if is_table(file) or (self.subject and not file.is_file()):
            return True
        shaping = self.shaping.where, self.shaping.missing_in, self.shaping.time
        if any(
            [self.subject, self.outcome, self.missing, self.recode, *shaping, *self._of_edition_2()]
        ):
            raise UserError(
                "--subject, --outcome, --missing, --recode and their like are for a table, and "
                "this is read as JSON Lines; a table in a pipe needs --subject"
            )
        return False

    def read(
        self, experiment: "Experiment", file: Path, record: "ExperimentRecord | None"
    ) -> "TableEvents":
        from stream_alloc.experiment.capabilities import capabilities_of
        from stream_alloc.files.table_events import EventColumns, TableEvents
        from stream_alloc.files.tables import Hints

        if (new := self._of_edition_2()) and not capabilities_of(experiment).takes_terms:
            raise UserError(f"{new[0]} needs `edition = 2`, and this experiment is edition 1")
        missing, recode = outcome_codes(self.missing, self.recode)
        layout = EventColumns(
            self.subject or "subject",
            self.outcome,
            self.kind,
            missing,
            recode,
            self.outcome_id,
            self.allowed,
            self.forced,
            self.shaping,
        )
        hints = Hints(self.encoding, self.sheet, self.decimal)
        return TableEvents(experiment, file, layout, hints, partial(_treatment_of, record))

    def _of_edition_2(self) -> list[str]:
        new = {"--outcome-id": self.outcome_id, "--allowed": self.allowed, "--forced": self.forced}
        return [option for option, value in (new | {"--correct": self.correct}).items() if value]


def _treatment_of(record: "ExperimentRecord | None", subject: str) -> str | None:
    with suppress(UserError):  # the experiment has not begun, or this user may not read it
        if record and (assignment := record.assignment(subject)):
            return assignment["treatment"]
    return None


def print_notes(table: "TableEvents | None") -> None:
    for line in table.notes.lines() if table else ():
        typer.echo(printable(f"{line}."), err=True)
