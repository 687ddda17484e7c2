"""`export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli.options import LOCAL_BROKER, BrokerAddress, ExperimentFile, StateFolder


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
    from stream_alloc.cli.sources import open_reader
    from stream_alloc.cli.terminal import printable
    from stream_alloc.files import writing
    from stream_alloc.log.export import columns, rows
    from stream_alloc.log.recording import recorded

    if output:
        writing.check_destination(output, list(writing.WRITERS))
    experiment = Experiment.load(experiment_file)
    with open_reader(experiment, broker, state) as log, recorded(log, experiment) as record:
        table = rows(record)
        if output is None:
            if sys.stdout.isatty():
                table = ([printable(c) if isinstance(c, str) else c for c in row] for row in table)
            writing.write_csv(sys.stdout.buffer, columns(record), table)
            return
        if output.suffix.lower() == ".xlsx":
            writing.check_sheet_holds(len(record))
        with writing.replacing(output) as file:
            writing.WRITERS[output.suffix.lower()](file, columns(record), table)
        typer.echo(f"Wrote {len(record):,} subjects to {output}.", err=True)
