"""The `monitor` command, which serves the live page."""

import os
from typing import Annotated

import typer

from stream_alloc.cli.options import LOCAL_BROKER, BrokerAddress, ExperimentFile
from stream_alloc.errors import UserError

_LEARNT = "such as 36h. [default: learnt from the past]"


def monitor(
    experiment_file: ExperimentFile,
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
    from stream_alloc.monitor.app import run_monitor
    from stream_alloc.monitor.guard import Guard
    from stream_alloc.monitor.state import MonitorState

    guard = Guard(web_host, os.environ.get("STREAM_ALLOC_MONITOR_TOKEN"))
    seen = MonitorState(
        Experiment.load(experiment_file),
        outcome_silence=_seconds("--outcome-silence", outcome_silence),
        boundary_silence=_seconds("--boundary-silence", boundary_silence),
    )
    uvloop.run(run_monitor(seen, broker, guard, web_port, blind=blind))


def _seconds(option: str, duration: str | None) -> float | None:
    from stream_alloc.experiment import durations

    try:
        return None if duration is None else float(durations.seconds(duration))
    except ValueError as error:
        raise UserError(f"{option}: {error}") from None
