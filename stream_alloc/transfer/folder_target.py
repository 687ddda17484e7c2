"""Writes the copy of an experiment into another state folder."""

from contextlib import closing
from pathlib import Path

from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal
from stream_alloc.log import folders
from stream_alloc.log.held_folder import begin_folder
from stream_alloc.log.journal import Journal
from stream_alloc.log.verification import manifest_of, open_snapshot
from stream_alloc.transfer.moving import Original
from stream_alloc.transfer.staging import Staging


class FolderTarget:
    """The `Target` for `--to-state`. It holds that folder until `close`."""

    def __init__(self, folder: Path) -> None:
        self.name = str(folder.resolve())
        self._staging = Staging(folder)
        self.close = self._staging.close

    def check(self, original: Original) -> None:
        self._staging.require_empty("a copy")

    def write(self, original: Original) -> None:
        manifest, secret, folder = original.manifest, original.secret, self._staging.folder
        self._staging.begin()
        was_kept = folders.kept_secret(original.journal.folder) == secret
        begin_folder(folder, manifest, secret if was_kept else None)
        with closing(Journal(folder, manifest.experiment(), secret)) as journal:
            for passage in original.passages():
                passage.record_in(journal)

    def release(self, manifest: Manifest) -> None:
        staging = self._staging
        if _holds(staging.target, manifest):
            return
        if not _holds(staging.folder, manifest):
            raise Refusal(
                f"the experiment was moved to {self.name}, but is no longer there. If that copy is "
                "lost, restore a backup of it, or `stream-alloc salvage` the original"
            )
        staging.install()


def _holds(folder: Path, manifest: Manifest) -> bool:
    if not folders.holds_state(folder):
        return False
    with closing(open_snapshot(folder)) as store:
        return manifest_of(store).log_id == manifest.log_id
