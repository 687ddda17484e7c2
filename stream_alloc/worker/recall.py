"""Recalls from the log what a worker of format 2 neither saves nor publishes.

That is who is excluded, and each subject's `allowed` list. They decide no assignment, but `give`
needs them, both in the allocator's rows and in the headers of the assignments topic.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

from stream_alloc.engine.items import AnyItem, Enrol, EnrolWithTerms, PlainEnrol, Revise
from stream_alloc.engine.state import Reads, State
from stream_alloc.flow.barriers import SenderChannel
from stream_alloc.flow.output_buffer import MANIFEST_KEY, Address, OutputBuffer, decode_envelope
from stream_alloc.flow.stage import ROUND_ITEMS, AllocatorStage, Stage, StageConfig
from stream_alloc.kafka.scan import scan
from stream_alloc.stores import Store
from stream_alloc.worker.runner import RunnerContext
from stream_alloc.worker.snapshots import Snapshots
from stream_alloc.worker.stage_runner import StageRunner


def allocator_runner(
    context: RunnerContext, store: Store, snapshots: Snapshots | None
) -> StageRunner:
    """Make the allocator's runner, which recalls only if an older release began the log."""
    if context.manifest.edition == 2 and context.manifest.first_format == 2:
        return _RecallingRunner(context, "allocator", RecallingStage, store, snapshots)
    return StageRunner(context, "allocator", AllocatorStage, store, snapshots)


@dataclass(slots=True)
class _Recalled:
    """What the log says of a subject who has a list, or has been excluded."""

    bin: int
    allowed: tuple[int, ...] = ()
    is_excluded: bool = False


class RecallingStage(AllocatorStage):
    """Fills in such subjects' rows and publishes their assignments again, before any new item."""

    def __init__(self, config: StageConfig, partition: int, state: State, published: int) -> None:
        super().__init__(config, partition, state, published)
        # An older worker moves the stage's offset, and leaves this one behind.
        self._whole_at = state.head(b"K", [0])
        is_whole = self._whole_at == [self.offset] and self.offset > 0
        self.to_scan = range(0 if is_whole else max(self.offset, published))
        self._subjects: dict[str, _Recalled] = {}
        self._this_round: list[str] = []

    @property
    def has_work(self) -> bool:
        return self._is_recalling or super().has_work

    def note(self, items: Iterable[AnyItem]) -> None:
        """Take in some of the items that have been logged so far."""
        for item in items:
            if isinstance(item, EnrolWithTerms) and item.terms.allowed and not item.is_repeat:
                self._subjects[item.subject] = _Recalled(item.bin, item.terms.allowed)
            elif isinstance(item, Revise) and item.concerns_exclusion:
                recalled = self._subjects.setdefault(item.outcome.subject, _Recalled(item.bin))
                recalled.is_excluded = item.state == "excluded"

    def load(self) -> Reads:
        if not self._is_recalling:
            return super().load()
        some = self._this_round = list(islice(reversed(self._subjects), ROUND_ITEMS))
        repeats = [PlainEnrol(0, each, self._subjects[each].bin, True) for each in some]
        return self.allocator.fetch(repeats)

    def work(self, buffer: OutputBuffer) -> None:
        # `load` chose the kind of round, and may since have reached the end of a rebuild.
        if not self._this_round:
            super().work(buffer)
            return
        self._unsaved = True
        while self._this_round:
            subject = self._this_round.pop()
            recalled = self._subjects.pop(subject)
            if row := self.allocator.given_to(subject):  # or else it waits behind a barrier
                row.allowed, row.is_excluded = recalled.allowed, recalled.is_excluded
                buffer.add_events([self.allocator.assignment_of(subject, recalled.bin)])

    def save(self) -> None:
        if not self._subjects:
            self._whole_at[0] = self.offset
        super().save()

    @property
    def _is_recalling(self) -> bool:
        is_rebuilt = self.offset >= self.to_scan.stop and not self._unfinished
        return is_rebuilt and bool(self._subjects)

    def _apply(self, items: list[Any], since: int, buffer: OutputBuffer) -> None:
        """Tell the allocator that a subject whose list was not recalled has none."""
        if self._subjects:  # a rebuild's last round may run on past what was scanned
            self.note(items)
        for item in items:
            if isinstance(item, Enrol | Revise):
                subject = item.subject if isinstance(item, Enrol) else item.outcome.subject
                is_known = isinstance(item, Revise) or item.is_repeat
                if is_known and (row := self.allocator.given_to(subject)) and row.allowed is None:
                    row.allowed = ()
        super()._apply(items, since, buffer)


class _RecallingRunner(StageRunner):
    """Scans a partition's log as it opens, unless no older worker has had it meanwhile."""

    async def _open(self, wanted: list[Address]) -> dict[Address, Stage]:
        stages = await super()._open(wanted)
        for address, stage in stages.items():
            assert isinstance(stage, RecallingStage)
            channels: defaultdict[int, SenderChannel] = defaultdict(SenderChannel)
            async for _, records in scan(self._broker, {address: stage.to_scan}):
                for record in records:
                    if record.key != MANIFEST_KEY:
                        envelope = decode_envelope(record.value)
                        stage.note(channels[envelope.sender].admit(envelope.items))
        return stages
