"""The `upgrade` command, which moves a running experiment to the newest stored format."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from stream_alloc.cli.options import (
    LOCAL_BROKER,
    BrokerAddress,
    ExperimentFile,
    StateFolder,
    optional_secret,
)
from stream_alloc.errors import StoreInUse, UserError

if TYPE_CHECKING:
    from stream_alloc.log.upgrade import FormatChange


def upgrade(
    experiment_file: ExperimentFile, broker: BrokerAddress = LOCAL_BROKER, state: StateFolder = None
) -> None:
    """Let an experiment that an older release began use new events and keys.

    No older release can run it afterwards. Nobody's treatment changes.
    """
    from stream_alloc import Experiment

    # Only its name is used, since the file may already have a key that needs the upgrade.
    name = Experiment.load(experiment_file).name
    before, after = _upgrade_folder(state, name) if state else _upgrade_on_kafka(broker, name)
    if before != after:
        typer.echo(f"{name} is now in format {after}, and older releases refuse it.")
    elif before == 1:
        typer.echo(f"There is nothing to do: {name} is edition 1, which stays in format 1.")
    else:
        typer.echo(f"There is nothing to do: {name} is already in format {before}.")


def _upgrade_on_kafka(address: str, name: str) -> "FormatChange":
    import asyncio

    from stream_alloc.kafka.broker import Broker
    from stream_alloc.kafka.retry import user_errors
    from stream_alloc.log.upgrade import upgrade_log

    broker = Broker(address, name)
    with user_errors(broker):
        return asyncio.run(upgrade_log(broker))


def _upgrade_folder(state: Path, name: str) -> "FormatChange":
    from stream_alloc.engine.editions import edition_of
    from stream_alloc.log import folders
    from stream_alloc.log.journal import Journal
    from stream_alloc.log.upgrade import FormatChange
    from stream_alloc.stores.owner import owner, refuse_other_experiment
    from stream_alloc.stores.snapshot import SnapshotStore

    folder, manifest = folders.folder_of(state, name), None
    if folders.holds_state(folder):
        with closing(SnapshotStore(folder / folders.DATABASE)) as store:
            refuse_other_experiment(store, name)
            manifest = owner(store)
    if manifest is None:
        raise UserError(f"{folder} holds no state: `serve`, `send` or `run` makes it")
    experiment = manifest.experiment()
    newest = edition_of(experiment).format
    if manifest.format < newest:
        try:
            with closing(Journal(folder, experiment, optional_secret())) as journal:
                journal.upgrade()
        except StoreInUse:
            raise UserError(
                f"another process holds {folder}. If it is of this release, it upgrades the folder "
                "when it first needs to. If not, stop it and run this again"
            ) from None
    return FormatChange(manifest.format, newest)
