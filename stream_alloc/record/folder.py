"""An experiment's record in a state folder."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from stream_alloc.client.encoding import encode
from stream_alloc.engine.chain import Chain
from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.manifest import FormatChange, Manifest
from stream_alloc.errors import Refusal, StoreDamaged, StoreInUse, UserError
from stream_alloc.events import Assignment, Output, Rejection, Status
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.kinds import TOPICS
from stream_alloc.inputs.readings import READINGS, InputReading
from stream_alloc.log.audit import AuditResult, audit
from stream_alloc.log.folders import holds_state, no_state
from stream_alloc.log.journal import Journal
from stream_alloc.log.rejections import rejections_among, unmatched_warnings_among
from stream_alloc.log.replay import (
    LogNews,
    NewState,
    NextStretch,
    replay_chain,
    statuses_in,
)
from stream_alloc.log.verification import manifest_of, open_snapshot
from stream_alloc.record.base import ExperimentRecord, Overview, PastStatuses, of_present_season
from stream_alloc.record.holder import Writer, open_writer
from stream_alloc.record.journal_with_rules import JournalWithRules
from stream_alloc.record.receipts import Receipt, answer_to

if TYPE_CHECKING:  # it loads Kafka's client, which a folder has no use for
    from stream_alloc.client.sending import InputRecord

logger = logging.getLogger(__name__)

_EVENTS_A_WRITE = 2000


class FolderRecord(ExperimentRecord):
    """Opens the folder for each call, so that `serve` or an `Engine` may be holding it."""

    def __init__(self, folder: Path, experiment: Experiment, secret: str | None) -> None:
        super().__init__(experiment)
        self.folder, self._secret = folder, secret
        self._has_told_of_move = False

    def exists(self) -> bool:
        return holds_state(self.folder)

    def definition(self) -> Experiment | None:
        manifest = self._manifest()
        if manifest is None:
            return None
        # The file may have been edited for an amendment, and the journal would refuse it.
        first = manifest.experiment()
        with closing(Journal(self.folder, first, self._secret, read_only=True)) as journal:
            return journal.experiment

    def reading(self) -> InputReading:
        manifest = self._manifest()
        return manifest.reading if manifest else READINGS[edition_of(self.experiment).format]

    def send(self, event: dict[str, Any], wait: float) -> Receipt | Rejection:
        if not holds_state(self.folder):  # or a misspelt folder would take a withdrawal
            raise no_state(self.folder)
        body, topic = encode(event), TOPICS[event["type"]]
        with self.writing() as writer:
            [effect] = writer.record([body], [topic])
        return answer_to(effect, topic)

    def send_many(
        self,
        topics: Collection[str],
        chunks: Iterable[list["InputRecord"]],
        on_rejection: Callable[[dict[str, Any]], None],
    ) -> Counter[str]:
        # A file that cannot be read should fail before anything is created.
        unread, sent = iter(chunks), Counter[str]()
        first = next(unread, [])
        with self.writing() as writer:
            for inputs in filter(None, chain([first], unread)):
                their_topics = [each.topic for each in inputs]
                sent.update(their_topics)
                for effect in writer.record([each.body for each in inputs], their_topics):
                    if effect.state == "waiting":
                        sent["waiting"] += 1
                    for event in effect.outputs:
                        if event["type"] == "rejection":
                            on_rejection(event)
        return sent

    def past_reports(self) -> Iterator[tuple[int, bytes]]:
        if holds_state(self.folder):
            with self._reading() as journal:
                yield from journal.reports()

    def overview(self, *, now: bool = False) -> Overview:
        with self._reading() as journal:
            statuses = of_present_season(journal.status(), journal.experiment, journal.season)
            experiment = journal.amended or self.experiment
            return Overview(experiment, statuses, journal.unknown_subjects, has_open_batch=True)

    def past_statuses(self) -> PastStatuses:
        def replayed() -> Iterator[Status]:
            with self._reading() as journal:
                yield from statuses_in(journal.history())

        return PastStatuses(replayed(), is_partial=False)

    def assignment(self, subject: str) -> Assignment | None:
        with self._reading() as journal:
            return journal.assignment(subject)

    def follow(self, new_state: NewState) -> NextStretch:
        stages: Chain | None = None
        entries_read, last_lines = 0, b""

        def next_stretch() -> Iterator[LogNews]:
            nonlocal stages, entries_read, last_lines
            with self._reading() as journal:
                stages = stages or journal.fresh_chain(new_state())
                entries = journal.entries_from(max(0, entries_read - 1))
                if entries_read and getattr(next(entries, None), "lines", None) != last_lines:
                    raise Refusal(f"the log in {self.folder} was replaced while it was being read")
                for entry in entries:
                    yield from replay_chain(stages, entry.items)
                    yield from rejections_among(lines := entry.lines.splitlines())
                    yield from unmatched_warnings_among(lines)
                    entries_read, last_lines = entries_read + 1, entry.lines

        return next_stretch

    def audit(self) -> AuditResult:
        try:
            with self._reading() as journal:
                return audit(journal)
        except StoreDamaged as damage:
            found = AuditResult()
            found.differ(str(damage))
            return found

    def upgrade(self) -> FormatChange:
        manifest = self._manifest()
        if manifest is None:
            raise no_state(self.folder)
        first = manifest.experiment()
        newest = edition_of(first).format
        if manifest.format < newest:
            try:
                with closing(Journal(self.folder, first, self._secret)) as journal:
                    journal.upgrade()
            except StoreInUse:
                raise UserError(
                    f"another process holds {self.folder}. If it is of this release, it upgrades "
                    "the folder when it first needs to. If not, stop it and run this again"
                ) from None
        return FormatChange(manifest.format, max(manifest.format, newest))

    def writing(self) -> AbstractContextManager[Writer]:
        """Take the folder for some writes, or send them through the process that holds it."""
        return open_writer(self.folder, self.experiment, self._secret)

    def _manifest(self) -> Manifest | None:
        """Read the folder's manifest, if it has one. Only the file's name is checked against it."""
        if not holds_state(self.folder):
            return None
        with closing(open_snapshot(self.folder)) as store:
            manifest = manifest_of(store)
        if manifest.definition["name"] != self.experiment.name:
            manifest.check(self.experiment, None, f"its state in {self.folder}")
        return manifest

    def _reading(self) -> AbstractContextManager[Journal]:
        journal = Journal(self.folder, self.experiment, self._secret, read_only=True)
        if journal.move and not self._has_told_of_move:
            self._has_told_of_move = True
            logger.warning("note: %s", journal.move.refusal(self.folder))
        return closing(journal)


class HeldFolderRecord(FolderRecord):
    """A folder that this process holds until `close`, as an `Engine` does."""

    def __init__(self, folder: Path, experiment: Experiment, secret: str | None) -> None:
        super().__init__(folder, experiment, secret)
        self.journal = JournalWithRules(folder, experiment, secret)

    def apply(self, event: object) -> list[Output]:
        """Record one event of any type durably, and return the events that it causes."""
        [effect] = self.journal.record([event])
        return cast(list[Output], effect.outputs)

    def apply_many(self, events: Sequence[object]) -> list[Output]:
        """Record events in a few large writes, and return all the events that they cause."""
        starts = range(0, len(events), _EVENTS_A_WRITE)
        writes = (self.journal.record(events[each : each + _EVENTS_A_WRITE]) for each in starts)
        effects = chain.from_iterable(writes)
        return cast(list[Output], [output for effect in effects for output in effect.outputs])

    def statuses(self) -> list[Status]:
        return self.journal.status()

    def close(self) -> None:
        self.journal.close()

    def writing(self) -> AbstractContextManager[Writer]:
        return nullcontext(self.journal)

    def _reading(self) -> AbstractContextManager[Journal]:
        return nullcontext(self.journal)
