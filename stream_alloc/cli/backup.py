"""The `backup`, `restore` and `salvage` commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_alloc.cli.options import ExperimentFile, OnlyStateFolder, optional_secret

if TYPE_CHECKING:
    from stream_alloc.transfer.salvage import Salvaged

NewFolder = Annotated[Path, typer.Argument(metavar="TARGET", help="A new folder.")]

_HOW_TO_ENROL_AGAIN = (
    "A subject who is forgotten could get a second treatment. Before you enrol anyone else, send "
    "each one again with the treatment that it had, by `stream-alloc send --forced COLUMN`. Then "
    "send any lost outcomes and control events again."
)


def backup(experiment_file: ExperimentFile, target: NewFolder, state: OnlyStateFolder) -> None:
    """Copy a state folder as it is at one moment, even while it is in use."""
    from stream_alloc import Experiment
    from stream_alloc.log.folders import kept_secret
    from stream_alloc.transfer.backups import back_up

    experiment = Experiment.load(experiment_file)
    back_up(experiment, optional_secret(experiment.name), state, target)
    typer.echo(f"Backed up to {target}, which is a state folder itself.")
    if not kept_secret(target):
        typer.echo("It is of no use without STREAM_ALLOC_SECRET, so keep that safe too.")


def restore(
    experiment_file: ExperimentFile,
    backup: Annotated[Path, typer.Argument(metavar="BACKUP", help="A folder that `backup` made.")],
    state: OnlyStateFolder,
) -> None:
    """Put a backup in one experiment's place, and leave the folder's others alone."""
    from stream_alloc import Experiment
    from stream_alloc.presentation.words import plural
    from stream_alloc.transfer import backups

    experiment = Experiment.load(experiment_file)
    done = backups.restore(experiment, optional_secret(experiment.name), backup, state)
    typer.echo(f"Restored {plural(done.events, 'event')} to {done.folder}.")
    if done.replaced:
        typer.echo(f"The files that were there are now in {done.replaced}.")
    if done.events_before is None:
        typer.echo(f"Any events since the backup are forgotten. {_HOW_TO_ENROL_AGAIN}")
    elif (lost := done.events_before - done.events) > 0:
        typer.echo(f"Forgotten: {plural(lost, 'event')} since the backup. {_HOW_TO_ENROL_AGAIN}")


def salvage(experiment_file: ExperimentFile, target: NewFolder, state: OnlyStateFolder) -> None:
    """Make a new state folder from what can be read of a damaged one, and say what was lost."""
    from stream_alloc import Experiment
    from stream_alloc.log.folders import folder_of
    from stream_alloc.transfer import salvage

    experiment = Experiment.load(experiment_file)
    folder = folder_of(state, experiment.name)
    found = salvage.salvage(experiment, optional_secret(experiment.name), folder, target)
    for line in _describe(found, target / salvage.LATER_SUBJECTS):
        typer.echo(line)
    typer.echo(f"Carry on with --state {target}, and never use {folder} beside it.")


def _describe(found: "Salvaged", list_file: Path) -> list[str]:
    from stream_alloc.presentation.words import plural

    out_of = "" if found.events_answered is None else f" of {found.events_answered:,}"
    lines = [f"Kept exactly as they were: the first {found.events_kept:,}{out_of} events."]
    if found.has_new_secret:
        lines.append(
            "The secret is not the one that the experiment began with, so no draw is kept."
        )
    if enrolled := len(found.later_subjects) - len(found.not_enrolled):
        lines.append(
            f"Kept with their treatments, but outside the statistics: "
            f"{plural(enrolled, 'later subject')}, listed in {list_file}."
        )
    if found.later_events:
        lines.append(f"Sent again: {found.later_events:,} later outcomes and control events.")
    if found.not_enrolled:
        lines.append(
            f"Forgotten: {plural(len(found.not_enrolled), 'subject')} who could not be enrolled "
            f"again. {list_file} has their treatments."
        )
    if found.entries_lost:
        lines.append(
            f"Lost: {plural(found.entries_lost, 'write')}, each of one event or more. Compare "
            f"`stream-alloc export` with your own records. {_HOW_TO_ENROL_AGAIN}"
        )
    elif found.events_answered is None:
        lines.append("The folder does not say how many events it had, so the latest may be lost.")
    elif not found.later_subjects and not found.later_events:
        lines.append("Nothing was lost.")
    if found.moved_to:
        lines.append(f"The experiment had moved to {found.moved_to}. Use only one of the two.")
    return lines
