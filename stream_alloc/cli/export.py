"""The `export` command, which writes a row for each subject."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli.options import (
    LOCAL_BROKER,
    BrokerAddress,
    ExperimentFile,
    StateFolder,
    record_address,
)


def export(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A .csv, .parquet or .xlsx. [default: print CSV]"
        ),
    ] = None,
) -> None:
    """Write one row for each subject: bin, batch, treatment, probability and outcome."""
    from stream_alloc import Experiment
    from stream_alloc.cli.terminal import printable
    from stream_alloc.files import writing
    from stream_alloc.log.export import columns, rows
    from stream_alloc.log.following import LogFollower, scratch_space_errors

    if output:
        writing.check_destination(output, list(writing.WRITERS))
    record = record_address(Experiment.load(experiment_file), broker, state).open()
    with scratch_space_errors(), closing(LogFollower(record)) as follower:
        log = follower.catch_up()
        table = rows(log)
        if output is None:
            if sys.stdout.isatty():
                table = ([printable(c) if isinstance(c, str) else c for c in row] for row in table)
            writing.write_csv(sys.stdout.buffer, columns(log), table)
            return
        if output.suffix.lower() == ".xlsx":
            writing.check_sheet_holds(len(log.table))
        with writing.replacing(output) as file:
            writing.WRITERS[output.suffix.lower()](file, columns(log), table)
        typer.echo(f"Wrote {len(log.table):,} subjects to {output}.", err=True)
