"""The `monitor` command, which serves the live page."""

import os
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli.options import LOCAL_BROKER, BrokerAddress
from stream_alloc.errors import UserError

_LEARNT = "such as 36h. [default: learnt from the past]"


def monitor(
    experiment_file: Annotated[
        Path, typer.Argument(metavar="EXPERIMENT", help="An experiment file, or a folder of them.")
    ],
    broker: BrokerAddress = LOCAL_BROKER,
    blind: Annotated[bool, typer.Option("--blind", help="Hide treatments' results.")] = False,
    web_host: Annotated[
        str, typer.Option(help="Any but loopback needs STREAM_ALLOC_MONITOR_TOKEN.")
    ] = "127.0.0.1",
    web_port: Annotated[int, typer.Option(help="The page's port. 0 picks a free one.")] = 6066,
    outcome_silence: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help=f"Warn after so long with no outcome, {_LEARNT}"),
    ] = None,
    boundary_silence: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help=f"Warn after so long with no boundary, {_LEARNT}"),
    ] = None,
) -> None:
    """Serve a live page and metrics. It only reads, and does not need the secret."""
    import uvloop

    from stream_alloc import Experiment
    from stream_alloc.monitor.app import MonitorOptions, monitor_experiment, monitor_folder
    from stream_alloc.monitor.guard import Guard
    from stream_alloc.record.watching import ExperimentFiles

    options = MonitorOptions(
        broker,
        Guard(web_host, os.environ.get("STREAM_ALLOC_MONITOR_TOKEN")),
        web_port,
        blind,
        _seconds("--outcome-silence", outcome_silence),
        _seconds("--boundary-silence", boundary_silence),
    )
    if experiment_file.is_dir():
        uvloop.run(monitor_folder(ExperimentFiles([experiment_file]), options))
    else:
        uvloop.run(monitor_experiment(Experiment.load(experiment_file), options))


def _seconds(option: str, duration: str | None) -> float | None:
    from stream_alloc.experiment import durations

    try:
        return None if duration is None else float(durations.seconds(duration))
    except ValueError as error:
        raise UserError(f"{option}: {error}") from None
