"""The `copy` command, which moves an experiment out of its state folder."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_alloc.cli.options import (
    ExperimentFile,
    OnlyStateFolder,
    Partitions,
    Replication,
    optional_secret,
)
from stream_alloc.errors import UserError

if TYPE_CHECKING:
    from stream_alloc.experiment import Experiment
    from stream_alloc.transfer.id_lists import Listed

_EXAMPLES = 5


def copy(
    experiment_file: ExperimentFile,
    state: OnlyStateFolder,
    to_state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder to move it to.")
    ] = None,
    to_broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The Kafka to move it to.")
    ] = None,
    erase: Annotated[
        Path | None,
        typer.Option(
            metavar="IDS", help="A file of subjects whose ids to erase, one on each line."
        ),
    ] = None,
    partitions: Partitions = None,
    replication: Replication = None,
) -> None:
    """Move an experiment from a state folder to Kafka or another folder, with every assignment.

    The first folder can still be read afterwards, but takes no more events. If the copy is cut off,
    run it again.
    """
    from stream_alloc import Experiment
    from stream_alloc.log import folders
    from stream_alloc.transfer.folder_target import FolderTarget
    from stream_alloc.transfer.id_lists import read_ids
    from stream_alloc.transfer.kafka_target import KafkaTarget
    from stream_alloc.transfer.moving import move

    experiment = Experiment.load(experiment_file)
    folder, ids = folders.folder_of(state, experiment.name), read_ids(erase) if erase else []
    target: FolderTarget | KafkaTarget
    if to_broker and not to_state:
        target = KafkaTarget(to_broker, experiment, partitions, replication)
    elif to_state and not to_broker:
        place = folders.place_for(to_state, experiment.name)
        if place.resolve() == folder.resolve():
            raise UserError(f"{experiment.name} is already in {to_state}: name another folder")
        target = FolderTarget(place)
    else:
        raise UserError("give either --to-state DIR or --to-broker HOST:PORT")
    with closing(target):
        listed = move(experiment, optional_secret(experiment.name), folder, target, ids)
    typer.echo(f"{experiment.name} has moved to {target.name}. {folder} takes no more events.")
    if to_broker and folders.kept_secret(folder):
        typer.echo(
            f"Set the workers' STREAM_ALLOC_SECRET to the text in {folder / folders.SECRET}."
        )
    if ids:
        _tell_of_erasure(listed, experiment, folder)


def _tell_of_erasure(listed: "Listed", experiment: "Experiment", folder: Path) -> None:
    from stream_alloc.experiment.capabilities import capabilities_of
    from stream_alloc.presentation.words import plural

    typer.echo(
        f"Erased from the copy: {plural(len(listed.subjects), 'id')}. They are still in {folder} "
        "and its backups, so delete those once you have checked the copy."
    )
    if not capabilities_of(experiment).takes_corrections:
        typer.echo("Edition 1 cannot exclude a subject, so their outcomes still count.")
    if listed.unknown:
        examples = ", ".join(repr(line[:80]) for line in listed.unknown[:_EXAMPLES])
        typer.echo(
            f"warning: the experiment has no subject for {plural(len(listed.unknown), 'line')} "
            f"of the list, such as {examples}",
            err=True,
        )
