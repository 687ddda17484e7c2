"""What a replay has told of an experiment so far: its seasons, controls and subjects."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any, cast

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.items import AmendItem, ControlItem, Enrol, Observe, OutcomeItem
from stream_alloc.events import Assignment, ControlAction, Rejection
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.log.pace import OutcomePace
from stream_alloc.log.replay import ReplayedItem
from stream_alloc.log.seasons import Season, Standing
from stream_alloc.log.subject_table import SubjectTable
from stream_alloc.log.subjects import BatchState, Report, Subject


@dataclass(eq=False)
class _Partition:
    """How far the replay of one allocator partition has got."""

    season: int = 1
    batch: int = 1  # the open one
    amendment: str | None = None
    is_finished: bool = False
    first_pending_batch: int = 1


class ReplayedLog:
    """Gathers a replay for the results and the export. It can be given more after a reading."""

    def __init__(self, experiment: Experiment, table: SubjectTable) -> None:
        """`experiment` stands in until the replay gives the log's first definition."""
        self.first_experiment = experiment
        self.table = table
        self.seasons = {1: Season(1, experiment)}
        self.controls: list[ControlAction] = []  # apart from the learner's models
        self.outside: Counter[str] = Counter()  # subjects who were not randomised, by the reason
        self.closed_at: dict[int, int] = {}  # by batch, in Unix milliseconds, where that is known
        self.outcomes_held = 0  # that the registry did not pass on, as far as it is replayed
        self.outcomes_matched = 0  # to a subject
        self.pace = OutcomePace()
        self.steps = 0  # rises with everything that it is told
        self._partitions: dict[Allocator[Any, Any], _Partition] = {}
        self._amendments: set[str] = set()

    @property
    def present_season(self) -> Season:
        return self.seasons[len(self.seasons)]

    @property
    def open_batch(self) -> int:
        """The first batch that some partition has not closed."""
        return min((allocator.shared.batch for allocator in self._partitions), default=1)

    @property
    def withdrawn(self) -> list[str]:
        """The treatments that are withdrawn, as the partition that is furthest on has them."""
        if not self._partitions:
            return []
        allocator = max(self._partitions, key=lambda each: each.shared.controls)
        names = allocator.definition.experiment.treatments
        return [names[each] for each in allocator.shared.withdrawn]

    @property
    def is_finished(self) -> bool:
        partitions = self._partitions.values()
        return bool(partitions) and all(each.is_finished for each in partitions)

    def has_pending(self) -> bool:
        return any(each.pending for each in self.present_season.live.values())

    def last_whole_batch(self, season: Season) -> int:
        """Find the batch up to which every bin has counted, and none only for being quick."""
        if season.ended_in is not None:
            return max(0, season.ended_in - 1 - season.experiment.deadline_batches)
        if self.has_pending():
            return min(each.first_pending_batch for each in self._partitions.values()) - 1
        # A batch whose subjects were all excluded may still be open, and holds nothing up.
        has_had_subjects = any(each.bin_numbers for each in self.seasons.values())
        return self.open_batch - 1 if has_had_subjects else 0

    def follow(self, news: Iterable[ReplayedItem | Rejection]) -> None:
        """Take in the next stretch of the replay, and the rejections that were published."""
        steps_before = self.steps
        for each in news:
            self.steps += 1
            if not isinstance(each, ReplayedItem):
                self.table.add_rejection(each)
            elif isinstance(each.stage, Allocator):
                self._add(each.stage, each)
            elif isinstance(each.item, OutcomeItem) and not each.onward:
                self.outcomes_held += 1
        if self.steps > steps_before:
            self._note_present()

    def subjects(self) -> Iterator[Subject]:
        """Read every subject with what has become of it, in order of batch and then of bin."""
        seen: Counter[tuple[int, str]] = Counter()
        for _, subject in self.table.everyone():
            rules = self.seasons[subject.season].experiment.outcome
            subject.settle(self._batch_state(subject, seen), rules)
            yield subject

    def _batch_state(self, subject: Subject, seen: Counter[tuple[int, str]]) -> BatchState:
        """Say if a subject's batch was counted. A bin counts in order, so its status tells."""
        if subject.draw is None:
            return "forced" if subject.state == "forced" else "roll_out"
        season, key = self.seasons[subject.season], (subject.season, subject.bin)
        if not subject.was_excluded_in_time:
            seen[key] += 1
        if seen[key] <= season.standing_of(subject.bin).settled:
            return "counted"
        return "pending" if season is self.present_season else "cut_short"

    def _add(self, allocator: Allocator[Any, Any], replayed: ReplayedItem) -> None:
        partition = self._partitions.get(allocator)
        if partition is None:
            if not self._partitions:
                self.first_experiment = self.seasons[1].experiment = replayed.experiment_before
            partition = self._partitions[allocator] = _Partition()
        item = replayed.item
        if isinstance(item, Observe):
            self._add_report(item, replayed, partition)
        elif isinstance(item, ControlItem):
            self._add_control(item, replayed, partition)
        elif isinstance(item, Enrol) and not item.is_repeat:
            self._add_subject(item, replayed, partition)

    def _add_subject(self, item: Enrol, replayed: ReplayedItem, partition: _Partition) -> None:
        given, season = cast(Assignment, replayed.events[0]), self.seasons[replayed.season]
        subject = Subject(
            id=item.subject,
            bin=given["bin"],
            batch=given["batch"],
            treatment=season.experiment.treatments.index(given["treatment"]),
            probability=given["probability"],
            season=season.number,
            amendment=partition.amendment,
            draw=replayed.draw,
            state=given.get("outside", "pending"),
        )
        self.table.add_subject(subject, item.bin)
        if subject.draw is None:
            self.outside[subject.state] += 1
            return
        season.bin_numbers[subject.bin] = item.bin
        season.assigned[subject.batch][subject.treatment] += 1
        season.follow_up.add_subject(subject.batch)
        self.pace.add_subject(partition, subject.batch)
        season.note_change(subject.batch, item.bin)

    def _add_report(self, item: Observe, replayed: ReplayedItem, partition: _Partition) -> None:
        given = replayed.given
        assert given
        is_randomised = getattr(given, "outside", None) is None
        # No batch waits for a subject who is outside the experiment, so nothing of its is late.
        report = Report.of(item, is_late=replayed.is_late and is_randomised)
        self.table.add_report(item.outcome.subject, report)
        self.outcomes_matched += 1
        if not is_randomised:
            return
        season = self.seasons[given.season]
        if report.kind == "outcome":
            self.pace.add_outcome(partition, None, item.outcome.subject, given.batch, partition.batch)
        if report.is_revision:
            season.revisions += 1
        if report.state == "excluded":
            season.excluded[item.outcome.subject] = given.treatment
        else:
            season.excluded.pop(item.outcome.subject, None)
        if report.is_revision or not report.is_late:
            season.note_change(given.batch, item.bin)
        if report.kind == "outcome" and not report.is_late:
            season.outcomes += 1
            season.follow_up.add_outcome(given.treatment, given.batch, partition.batch)
        elif report.kind == "correction" and report.is_late:  # it may stand for a lost outcome
            season.follow_up.add_outcome(given.treatment, given.batch, partition.batch)
        elif report.kind == "outcome":
            season.note_late_outcome(given.batch, item.bin)
            if given.season < replayed.season:
                self.seasons[replayed.season].inherited_outcomes += 1

    def _add_control(
        self, item: ControlItem, replayed: ReplayedItem, partition: _Partition
    ) -> None:
        # Every partition sees every control event, and the first to get here notes it.
        if replayed.season not in self.seasons:
            self.seasons[replayed.season] = Season(replayed.season, self.present_season.experiment)
        season = self.seasons[replayed.season]
        ends_enrolment = KINDS[item.action].ends_enrolment
        if item.action == "boundary" or (ends_enrolment and not partition.is_finished):
            if (time := _time_of(item)) is not None:
                self.closed_at[partition.batch] = time
            partition.batch += 1
        if ends_enrolment:
            partition.is_finished = True
        elif isinstance(item, AmendItem):
            partition.amendment = item.id
            if item.id not in self._amendments:
                self._amendments.add(item.id)
                season.experiment = Experiment.model_validate_json(item.definition or b"")
        for event in replayed.events:
            if event["type"] == "status":
                self.seasons[event["season"]].published[event["bin"]] = Standing.of(event)
            elif event["type"] == "elimination":
                loser = event["bin"], event["treatment"]
                self.seasons[partition.season].beaten_by[loser] = event["beaten_by"]
            elif event["type"] == "control" and event["action"] == "model":
                season.models += 1
            elif event["type"] == "control":
                self.controls.append(event)
                if season.number > partition.season:
                    self.seasons[partition.season].ended_in = event["batch"]
        partition.season = season.number

    def _note_present(self) -> None:
        """Ask each partition where its bins stand, with the subjects since their last statuses."""
        for season in self.seasons.values():
            season.live.clear()
        for allocator, partition in self._partitions.items():
            partition.first_pending_batch = allocator.first_pending_batch()
            for status in allocator.each_status():
                self.seasons[status["season"]].live[status["bin"]] = Standing.of(status)


def _time_of(control: ControlItem) -> int | None:
    """Find when a control event came, in milliseconds. In a folder, only a clock's id tells."""
    if control.time is None and control.id.startswith("clock ") and control.id.endswith("+00:00"):
        with suppress(ValueError):
            return round(1000 * datetime.fromisoformat(control.id.split()[1]).timestamp())
    return control.time
