"""The `audit` command, which checks what was published against the log."""

import json

import typer

from stream_alloc.cli.options import (
    LOCAL_BROKER,
    AsJson,
    BrokerAddress,
    ExperimentFile,
    StateFolder,
    record_address,
)


def audit(
    experiment_file: ExperimentFile,
    broker: BrokerAddress = LOCAL_BROKER,
    state: StateFolder = None,
    as_json: AsJson = False,
) -> None:
    """Replay the log and compare it with what was published. Exits 1 on a difference."""
    from stream_alloc import Experiment

    found = record_address(Experiment.load(experiment_file), broker, state).open().audit()
    if as_json:
        typer.echo(json.dumps({"passed": not found.differences, **vars(found)}, indent=2))
    else:
        matched = ", ".join(f"{count:,} {kind}" for kind, count in sorted(found.matched.items()))
        typer.echo(f"Events that match the replay: {matched or 'none'}.")
        typer.echo(f"Identical repeats: {found.repeats:,}. Not published yet: {found.in_flight:,}.")
        for example in found.examples:
            typer.echo("  " + repr(example)[1:-1])  # a forged event may hold terminal codes
        typer.echo(
            f"FAILED. Differences: {found.differences:,}." if found.differences else "Passed."
        )
    if found.differences:
        raise typer.Exit(1)
