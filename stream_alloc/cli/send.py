"""`send`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from stream_alloc.cli import table_options
from stream_alloc.cli.options import LOCAL_BROKER, BrokerAddress, ExperimentFile
from stream_alloc.cli.terminal import printable
from stream_alloc.errors import UserError


def send(
    experiment_file: ExperimentFile,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="JSON Lines or a table, or - for stdin.")
    ],
    broker: BrokerAddress = LOCAL_BROKER,
    kind: Annotated[
        Literal["arrival", "outcome"] | None,
        typer.Option("--type", help="The type of events that name none, or to take from a table."),
    ] = None,
    subject: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A table's subjects. [default: subject]")
    ] = None,
    outcome: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Its outcomes. [default: outcome or value]")
    ] = None,
    missing: table_options.MissingCodes = None,
    recode: table_options.Recoding = None,
    encoding: table_options.Encoding = None,
    sheet: table_options.Sheet = None,
    decimal: table_options.DecimalMark = None,
) -> None:
    """Publish a file of events or a table of subjects, in order. Sending it again is safe."""
    from stream_alloc import Experiment
    from stream_alloc.client.routing import Router
    from stream_alloc.client.sending import send_events
    from stream_alloc.files.lines import read_lines
    from stream_alloc.files.table_events import EventColumns, TableEvents, is_table
    from stream_alloc.files.tables import Hints
    from stream_alloc.kafka.broker import Broker
    from stream_alloc.kafka.topics import INPUTS

    experiment = Experiment.load(experiment_file)
    router, table = Router(experiment, kind, _warn), None
    if is_table(file) or (subject and not file.is_file()):
        codes = table_options.outcome_codes(missing, recode)
        layout = EventColumns(subject or "subject", outcome, kind, *codes)
        table = TableEvents(experiment, file, layout, Hints(encoding, sheet, decimal))
    elif subject or outcome or missing or recode:
        raise UserError(
            "--subject, --outcome, --missing and --recode are for a table, and this is read as "
            "JSON Lines; a table in a pipe needs --subject"
        )
    inputs = router.route_rows(table) if table else map(router.route, read_lines(file))
    sent = send_events(Broker(broker, experiment.name), INPUTS, inputs)
    typer.echo(
        f"Sent {sent['arrivals']:,} arrivals, {sent['outcomes']:,} outcomes "
        f"and {sent['control']:,} control events."
    )
    for line in table.notes.lines() if table else ():
        _warn(f"{line}.")
    if router.invalid:
        _warn(f"{router.invalid:,} of them are invalid, and will be on {experiment.name}.rejected.")
    if router.untyped:
        raise UserError(f"{router.untyped:,} events name no type and were not sent: give --type")


def _warn(message: str) -> None:
    typer.echo(printable(message), err=True)
