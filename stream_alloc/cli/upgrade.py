"""The `upgrade` command, which moves a running experiment to the newest stored format."""

import typer

from stream_alloc.cli.options import (
    LOCAL_BROKER,
    BrokerAddress,
    ExperimentFile,
    StateFolder,
    record_address,
)


def upgrade(
    experiment_file: ExperimentFile, broker: BrokerAddress = LOCAL_BROKER, state: StateFolder = None
) -> None:
    """Let an experiment that an older release began use new events and keys.

    No older release can run it afterwards. Nobody's treatment changes.
    """
    from stream_alloc import Experiment

    experiment = Experiment.load(experiment_file)
    name = experiment.name
    before, after = record_address(experiment, broker, state).open().upgrade()
    if before != after:
        typer.echo(f"{name} is now in format {after}, and older releases refuse it.")
    elif before == 1:
        typer.echo(f"There is nothing to do: {name} is edition 1, which stays in format 1.")
    else:
        typer.echo(f"There is nothing to do: {name} is already in format {before}.")
