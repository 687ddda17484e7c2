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
    from stream_alloc.files.writing import WRITERS, check_destination, replacing, write_csv
    from stream_alloc.log.subjects import COLUMNS, subjects

    if output:
        check_destination(output, list(WRITERS))
    with open_reader(Experiment.load(experiment_file), broker, state) as log:
        rows = subjects(log.history())
    if output is None:
        if sys.stdout.isatty():
            rows = [row._replace(subject=printable(row.subject)) for row in rows]
        write_csv(sys.stdout.buffer, COLUMNS, rows)
        return
    with replacing(output) as file:
        WRITERS[output.suffix.lower()](file, COLUMNS, rows)
    typer.echo(f"Wrote {len(rows):,} subjects to {output}.", err=True)
