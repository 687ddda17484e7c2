"""`status`."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_alloc.cli.options import (
    LOCAL_BROKER,
    AsJson,
    BrokerAddress,
    ExperimentFile,
    StateFolder,
    optional_secret,
)
from stream_alloc.cli.study_options import Report

if TYPE_CHECKING:
    from stream_alloc.events import Status, TreatmentStatus
    from stream_alloc.experiment import Experiment


def status(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    now: Annotated[
        bool, typer.Option("--now", help="Replay Kafka's log to include the open batch.")
    ] = False,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Show each bin's treatments, counts and estimates."""
    from stream_alloc import Experiment
    from stream_alloc.cli.sources import open_source

    experiment = Experiment.load(experiment_file)
    statuses = open_source(experiment, broker, state).status(now=now)
    if report:
        _write_report(report, experiment, statuses, broker, state)
    if as_json:
        typer.echo(json.dumps(statuses, indent=2))
    elif not statuses:
        typer.echo("No bin has had a subject" + ("." if now or state else " and a boundary yet."))
    else:
        for each in statuses:
            _print_bin(each)
        if experiment.outcome.better == "lower":
            typer.echo("Higher welfare is better, so the mean outcome enters it negated.")


def _write_report(
    path: Path, experiment: "Experiment", statuses: list["Status"], broker: str, state: Path | None
) -> None:
    from stream_alloc.cli.sources import open_source
    from stream_alloc.kafka.broker import Broker
    from stream_alloc.kafka.inspection import past_status
    from stream_alloc.study.report import of_status
    from stream_alloc.study.report.page import write_report

    past: Iterable[Status]
    if is_partial := state is None and not optional_secret():
        past = past_status(Broker(broker, experiment.name))
    else:
        steps = open_source(experiment, broker, state).history()
        past = (event for step in steps for event in step.events if event["type"] == "status")
    findings = of_status.findings(experiment, statuses, is_partial=is_partial)
    # Just after a restart there are bins, but nothing to draw.
    is_begun = any(cell["assigned"] for each in statuses for cell in each["treatments"].values())
    pictures = of_status.pictures(experiment, statuses, past) if is_begun else None
    write_report(path, "Status", experiment, findings, pictures)


def _print_bin(status: "Status") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    counts = ("assigned", "counted", "pending", "missing")
    figures = [Column(name, justify="right") for name in (*counts, "welfare", "interval")]
    table = Table("treatment", "state", *figures, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    for column in table.columns:
        column.overflow = "fold"
    for name, each in status["treatments"].items():
        interval = " to ".join(map(_figure, each["interval"] or [None]))
        numbers = (each["assigned"], each["counted"], each["pending"], each["missing"])
        cells = [name, _state(each), *(f"{n:,}" for n in numbers), _figure(each["welfare"])]
        table.add_row(*map(Text, [*cells, interval]))
    has_estimates = any(each["welfare"] is not None for each in status["treatments"].values())
    verdict = f"{status['recommended']} is recommended" if has_estimates else "no estimates yet"
    title = f"{status['bin']}, after batch {status['batch']}: {verdict}"
    Console().print(Text(title, "bold"), table)


def _state(treatment: "TreatmentStatus") -> str:
    if treatment["active"]:
        return "active"
    return "withdrawn" if treatment["withdrawn"] else "eliminated"


def _figure(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:,.1f}" if abs(value) >= 1000 else f"{value:.4g}"
