"""Moves an experiment out of its state folder, so that at no time can both places enrol."""

import hmac
import secrets
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal, UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.log import folders
from stream_alloc.log.held_folder import HeldFolder
from stream_alloc.log.journal import Journal
from stream_alloc.log.moves import Move, note_move
from stream_alloc.log.opening import secret_of
from stream_alloc.transfer.erasure import Erasure
from stream_alloc.transfer.id_lists import Listed, find_listed
from stream_alloc.transfer.passages import Passage, passages_of


class Original(NamedTuple):
    """The experiment as its copy is to have it."""

    manifest: Manifest  # the copy's own, as the log began
    secret: str
    journal: Journal
    erasure: Erasure | None

    def passages(self) -> Iterator[Passage]:
        passages = passages_of(self.journal.entries_from(0))
        return self.erasure.applied_to(passages) if self.erasure else passages


class Target(Protocol):
    """Where a copy goes. Each step may be made again after a crash."""

    name: str  # in words, and the same at every attempt

    def check(self, original: Original) -> None:
        """Refuse a place that holds anything but an earlier attempt at this very copy."""

    def write(self, original: Original) -> None:
        """Write the whole copy, in a way that nothing can use yet."""

    def release(self, manifest: Manifest) -> None:
        """Let the copy be used."""


def move(
    experiment: Experiment, secret: str | None, folder: Path, target: Target, erase: list[str]
) -> Listed:
    """Copy the experiment to the target, without the ids in `erase`, and retire the folder."""
    if not folders.holds_state(folder):
        raise folders.no_state(folder)
    with (
        closing(HeldFolder(folder)) as held,
        closing(Journal(folder, experiment, secret, read_only=True)) as journal,
    ):
        secret = secret_of(folder, journal.manifest, secret, is_needed=True)
        assert secret
        journal.check_every_row()
        listed, store = _find(erase, journal), held.open()
        attempt = _attempt(journal.move, target.name, listed, folder)
        original = _original(journal, secret, attempt, listed)
        if not attempt.is_complete:
            # 1. Change nothing if the copy cannot go there.
            target.check(original)
            # 2. The folder takes no more events.
            note_move(store, journal.manifest, attempt)
            # 3. If this is cut off, the copy is of no use, so the next attempt may go anywhere.
            target.write(original)
            # 4. From here on the copy may come into use, so there can be no other.
            note_move(store, journal.manifest, replace(attempt, is_complete=True))
        target.release(original.manifest)
    return listed


def _find(lines: list[str], journal: Journal) -> Listed:
    if not lines:
        return Listed(set(), [])
    passages = passages_of(journal.entries_from(0))
    listed = find_listed(lines, journal.manifest.first_intake(), passages)
    if not listed.subjects:
        raise UserError(
            f"no id to be erased is in {journal.folder}, so nothing was copied. The first is "
            f"{lines[0][:80]!r}"
        )
    return listed


def _attempt(earlier: Move | None, target: str, listed: Listed, folder: Path) -> Move:
    """Carry on with the earlier attempt if this is the same one, or else begin another."""
    if earlier and (earlier.target, earlier.erased) == (target, _digest(earlier.key, listed)):
        return earlier
    if earlier and earlier.is_complete:
        raise Refusal(f"{earlier.refusal(folder)}. It cannot be copied from here a second time")
    key = secrets.token_hex(32)
    return Move(target, secrets.token_hex(8), key, _digest(key, listed))


def _digest(key: str, listed: Listed) -> str:
    return hmac.digest(key.encode(), "\0".join(sorted(listed.subjects)).encode(), "sha256").hex()


def _original(journal: Journal, secret: str, attempt: Move, listed: Listed) -> Original:
    manifest = journal.manifest.for_copy(attempt.log_id, secret)
    excludes = capabilities_of(journal.experiment).takes_corrections
    erasure = Erasure(listed.subjects, attempt.key, excludes=excludes) if listed.subjects else None
    return Original(manifest, secret, journal, erasure)
