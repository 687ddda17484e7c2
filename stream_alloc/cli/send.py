"""`send`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from stream_alloc.cli.options import LOCAL_BROKER, BrokerAddress, ExperimentFile
from stream_alloc.errors import UserError


def send(
    experiment_file: ExperimentFile,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="JSON Lines, or - for stdin.")],
    broker: BrokerAddress = LOCAL_BROKER,
    kind: Annotated[
        Literal["arrival", "outcome"] | None,
        typer.Option("--type", help="The type of the events that name none."),
    ] = None,
) -> None:
    """Publish a file of events, each to its topic and in order. Sending it again is safe."""
    from stream_alloc import Experiment
    from stream_alloc.files.lines import read_lines
    from stream_alloc.kafka.broker import Broker
    from stream_alloc.kafka.sending import send_events
    from stream_alloc.kafka.sorting import Sorter
    from stream_alloc.kafka.topics import INPUTS

    experiment = Experiment.load(experiment_file)
    sorter = Sorter(experiment, kind, warn=lambda message: typer.echo(message, err=True))
    letters = map(sorter.sort, read_lines(file))
    sent = send_events(Broker(broker, experiment.name), INPUTS, letters)
    typer.echo(
        f"Sent {sent['arrivals']:,} arrivals, {sent['outcomes']:,} outcomes "
        f"and {sent['control']:,} control events."
    )
    if sorter.invalid:
        rejected = f"{experiment.name}.rejected"
        typer.echo(f"{sorter.invalid:,} of them are invalid, and will be on {rejected}.", err=True)
    if sorter.untyped:
        raise UserError(f"{sorter.untyped:,} events name no type and were not sent: give --type")
