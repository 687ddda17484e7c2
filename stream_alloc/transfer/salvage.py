"""Makes a sound state folder from what can still be read of a damaged one."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from secrets import token_hex
from typing import Any

import msgspec

from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.items import (
    AmendItem,
    ArrivalItem,
    ControlItem,
    OutcomeItem,
    RegistryItem,
)
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal, UserError
from stream_alloc.experiment import Experiment
from stream_alloc.files.writing import replacing, write_csv
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.log import folders
from stream_alloc.log.entries import JournalEntry
from stream_alloc.log.held_folder import begin_folder
from stream_alloc.log.item_events import control_event, report_event
from stream_alloc.log.journal import Journal
from stream_alloc.transfer.damaged_log import DamagedLog
from stream_alloc.transfer.passages import Answered, answered_in, passages_of
from stream_alloc.transfer.staging import Staging

LATER_SUBJECTS = "later-subjects.csv"


@dataclass
class Salvaged:
    """What a salvage kept, and what it could not."""

    events_answered: int | None  # by the damaged folder, if that is known
    moved_to: str | None  # where the damaged folder had been copied
    events_kept: int = 0  # from the start of the log, exactly as they were
    entries_lost: int = 0
    later_events: int = 0  # that could be read after the first gap, and were sent again
    # The treatments of those who enrolled after the first gap, and who could not be given theirs.
    later_subjects: dict[str, str] = field(default_factory=dict)
    not_enrolled: set[str] = field(default_factory=set)
    has_new_secret: bool = False


def salvage(experiment: Experiment, secret: str | None, folder: Path, target: Path) -> Salvaged:
    """Replay the log up to its first gap, and keep the treatments of those who came after that.

    Their draws depended on what is lost, so they are enrolled with `forced`.
    """
    if not folders.holds_state(folder):
        raise folders.no_state(folder)
    kept_secret = folders.kept_secret(folder)
    secret = secret or kept_secret
    if secret is None:
        raise UserError(
            "set STREAM_ALLOC_SECRET to the experiment's secret, or if that is lost, to a new one"
        )
    with closing(Staging(target)) as staging, ExitStack() as stack:
        staging.require_empty("a salvage")
        stack.callback(staging.discard)
        log = stack.enter_context(closing(DamagedLog(folder)))
        began = log.manifest or _likely_manifest(log, experiment, secret)
        if (name := began.definition["name"]) != experiment.name:
            raise Refusal(f"{folder} belongs to another experiment, {name!r}")
        found = Salvaged(log.events_answered, log.moved_to)
        found.has_new_secret = not began.has_secret(secret)
        manifest = began.for_copy(token_hex(8), secret)
        staging.begin()
        begin_folder(staging.folder, manifest, secret if secret == kept_secret else None)
        with closing(Journal(staging.folder, manifest.experiment(), secret)) as journal:
            _Rebuild(log, journal, found).run()
        if found.later_subjects:
            _write_later_subjects(staging.folder / LATER_SUBJECTS, found)
        staging.install()
    return found


def _likely_manifest(log: DamagedLog, experiment: Experiment, secret: str) -> Manifest:
    """Stand in for a manifest that is lost. A replay then shows whether the file is right."""
    manifest = Manifest.new(experiment, secret, {})
    if all(manifest.reading.spelling(subject) == subject for subject, _ in log.treatments()):
        return manifest
    # It began under the older reading of ids, and the newer would not know these subjects again.
    return msgspec.structs.replace(manifest, format=edition_of(experiment).formats[0])


class _Rebuild:
    """Writes what is left of a log into a new journal."""

    def __init__(self, log: DamagedLog, journal: Journal, found: Salvaged) -> None:
        self._log, self._journal, self._found = log, journal, found

    def run(self) -> None:
        log, found = self._log, self._found
        numbers = range(log.entries)
        gap = 0 if found.has_new_secret else len(list(takewhile(log.entry, numbers)))
        for passage in passages_of(self._readable(numbers[:gap])):
            passage.record_in(self._journal)
        found.events_kept = self._journal.events
        found.entries_lost = sum(log.entry(number) is None for number in numbers[gap:])
        if gap == log.entries:
            return
        # Those whose arrivals are lost go first, so that their later outcomes find them.
        later = self._readable(numbers[gap:])
        still_logged = {each.subject for entry in later for each in answered_in(entry.lines)}
        self._enrol_from_rows(still_logged)
        for entry in self._readable(numbers[gap:]):
            self._send_again(entry)
        self._enrol_from_rows(set())  # an amendment may only now have added their treatment

    def _readable(self, numbers: range) -> Iterator[JournalEntry]:
        return filter(None, map(self._log.entry, numbers))

    def _enrol_from_rows(self, left_out: set[str]) -> None:
        treatments = self._journal.experiment.treatments
        self._send(
            [
                Answered(subject, treatments[number] if number < len(treatments) else "")
                for subject, number in self._log.treatments()
                if subject not in left_out
            ]
        )

    def _send_again(self, entry: JournalEntry) -> None:
        given = dict(answered_in(entry.lines))
        waiting: list[Answered | bytes] = []
        for item in entry.items:
            if isinstance(item, ArrivalItem):
                if item.subject in given:
                    waiting.append(Answered(item.subject, given[item.subject]))
            elif event := self._event_of(item):
                waiting.append(event)
                self._found.later_events += 1
            if isinstance(item, AmendItem):  # later events may name a treatment that it adds
                self._send(waiting)
                waiting = []
        self._send(waiting)

    def _event_of(self, item: RegistryItem) -> bytes | None:
        if isinstance(item, OutcomeItem):
            return report_event(item)
        assert isinstance(item, ControlItem)
        treatments = self._journal.experiment.treatments
        # With no boundary, lost outcomes can be sent again before their deadline.
        if item.action == "boundary" or KINDS[item.action].is_internal:
            return None
        if isinstance(item, AmendItem) and not item.definition:
            return None
        return None if (item.treatment or 0) >= len(treatments) else control_event(item, treatments)

    def _send(self, events: list[Answered | bytes]) -> None:
        journal, found = self._journal, self._found
        events = [
            each
            for each in events
            if isinstance(each, bytes) or not journal.assignment(each.subject)
        ]
        if not events:
            return
        journal.record([each if isinstance(each, bytes) else _forced(each) for each in events])
        for each in events:
            if isinstance(each, Answered):
                found.later_subjects[each.subject] = each.treatment
                if journal.assignment(each.subject):
                    found.not_enrolled.discard(each.subject)
                else:
                    found.not_enrolled.add(each.subject)


def _forced(answered: Answered) -> bytes:
    event = {"type": "arrival", "subject": answered.subject, "forced": answered.treatment}
    return msgspec.json.encode(event)


def _write_later_subjects(path: Path, found: Salvaged) -> None:
    rows: Iterator[Any] = (
        (subject, treatment, "no" if subject in found.not_enrolled else "yes")
        for subject, treatment in found.later_subjects.items()
    )
    with replacing(path) as file:
        write_csv(file, {"subject": str, "treatment": str, "enrolled": str}, rows)
