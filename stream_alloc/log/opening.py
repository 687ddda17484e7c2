"""Decides whether a writer may carry on in a state folder, or begin an experiment there."""

import logging
from contextlib import closing
from pathlib import Path

from stream_alloc.engine.editions import advise_on_edition
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal, UserError
from stream_alloc.experiment import Experiment
from stream_alloc.log import folders
from stream_alloc.log.held_folder import HeldFolder, begin_folder
from stream_alloc.log.moves import move_of
from stream_alloc.log.verification import check_every_row, manifest_of, open_snapshot
from stream_alloc.stores.rocksdb import RocksStore

logger = logging.getLogger(__name__)


def open_for_writing(held: HeldFolder, experiment: Experiment, secret: str | None) -> RocksStore:
    """Open the folder's database. If there is none, and no sign of one, the experiment begins."""
    folder = held.folder
    if not folders.holds_state(folder):
        folders.refuse_traces(folder, experiment.name)
        made = folders.new_secret() if secret is None else None
        begin_folder(folder, Manifest.new(experiment, made or secret or "", {}), made)
        logger.warning("note: %s has begun as a new experiment in %s", experiment.name, folder)
        advise_on_edition(experiment)
    # A folder that is refused must be left as it was found.
    with closing(open_snapshot(folder)) as snapshot:
        check_every_row(snapshot)
        if move := move_of(snapshot):
            raise move.refusal(folder)
        secret_of(folder, manifest_of(snapshot), secret, is_needed=True)
    return held.open()


def secret_of(
    folder: Path, manifest: Manifest, given: str | None, *, is_needed: bool
) -> str | None:
    """Use the secret that is given, or else the one that the folder keeps."""
    if given is not None:
        return given
    kept, file = folders.kept_secret(folder), folder / folders.SECRET
    if kept is None and is_needed:
        raise UserError(
            f"{folder} began with a secret: set STREAM_ALLOC_SECRET. If the folder kept its own, "
            f"put {file} back from a backup"
        )
    if kept is not None and not manifest.has_secret(kept):
        raise Refusal(
            f"{file} is damaged: it is not the secret that the experiment began with. Put that "
            "file back from a backup, or set STREAM_ALLOC_SECRET"
        )
    return kept
