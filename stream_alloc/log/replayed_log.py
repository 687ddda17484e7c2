"""What a replay has told of an experiment so far: its seasons, controls and subjects."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, cast

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.items import (
    AmendItem,
    ControlItem,
    Details,
    Enrol,
    EnrolWithTerms,
    Observe,
    OutcomeItem,
    ReviseFurther,
)
from stream_alloc.engine.outcome_names import NamedOutcome, OutcomeNames
from stream_alloc.engine.rows import AssignmentRow
from stream_alloc.events import Assignment, ControlAction, Rejection, WarningEvent
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.model import further_outcomes
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.log.pace import OutcomePace
from stream_alloc.log.replay import LogNews, ReplayedItem
from stream_alloc.log.seasons import Season, Standing
from stream_alloc.log.shared_ids import SharedIds
from stream_alloc.log.subject_table import SubjectTable
from stream_alloc.log.subjects import BatchState, Report, Subject
from stream_alloc.policy.bin_numbers import NO_BIN


@dataclass(eq=False)
class _Partition:
    """How far the replay of one allocator partition has got."""

    outcomes: OutcomeNames  # as its definition has them
    season: int = 1
    batch: int = 1  # the open one
    amendment: str | None = None
    is_finished: bool = False
    first_pending_batch: int = 1
    added_in: dict[str, int] = field(default_factory=dict)  # the batch, by further outcome

    def amend(self, id: str, outcomes: OutcomeNames) -> None:
        added = outcomes.further.keys() - self.outcomes.further.keys()
        self.added_in |= dict.fromkeys(added, self.batch)
        self.amendment, self.outcomes = id, outcomes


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
        self.matched_by_name: Counter[str | None] = Counter()  # outcome events; None is the primary
        # By outcome: the latest warning that nearly none of a shared source's records matched.
        self.unmatched_sources: dict[str | None, WarningEvent] = {}
        self.shared_ids = SharedIds()
        self.has_senders = False  # some subject's event had a `time`, a `by` or a receipt
        self.has_corrected_bins = False
        self.has_late_values = False  # that count, since they were corrections or in a window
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

    def has_pending_further(self) -> bool:
        """Say whether any subject may still report a further outcome in time."""
        season = self.present_season
        return any(
            self.last_whole_batch(season, name) < max(season.further[name].subjects, default=0)
            for name in further_outcomes(season.experiment)
        )

    def last_whole_batch(self, season: Season, name: str | None = None) -> int:
        """Find the batch up to which every bin has counted, and none only for being quick.

        With a `name`, it is the batch up to which no subject is awaited for that further outcome.
        """
        if name is not None:
            return self._last_whole_batch_of(season, OutcomeNames(season.experiment).further[name])
        if season.ended_in is not None:
            return max(0, season.ended_in - 1 - season.experiment.deadline_batches)
        if self.has_pending():
            return min(each.first_pending_batch for each in self._partitions.values()) - 1
        # A batch whose subjects were all excluded may still be open, and holds nothing up.
        has_had_subjects = any(each.bin_numbers for each in self.seasons.values())
        return self.open_batch - 1 if has_had_subjects else 0

    def follow(self, news: Iterable[LogNews]) -> None:
        """Take in the next stretch of the replay, and the rejections that were published."""
        steps_before = self.steps
        for each in news:
            self.steps += 1
            if not isinstance(each, ReplayedItem):
                self._add_published(each)
            elif isinstance(each.stage, Allocator):
                self._add(each.stage, each)
            elif isinstance(each.item, OutcomeItem) and not each.onward:
                self.outcomes_held += 1
        if self.steps > steps_before:
            self._note_present()
            for subject, balance in self.table.take_returns():
                self.shared_ids.add_return(subject, balance)

    def subjects(self) -> Iterator[Subject]:
        """Read every subject with what has become of it, in order of batch and then of bin."""
        seen: Counter[tuple[int, str]] = Counter()
        for _, subject in self.table.everyone():
            rules = self.seasons[subject.season].experiment.outcome
            subject.settle(self._batch_state(subject, seen), rules)
            yield subject

    def further_outcome(self, subject: Subject, name: str, last_batch: int) -> Subject | None:
        """Settle a subject's further outcome, which is whole up to `last_batch` in its season."""
        view, season = subject.of_outcome(name), self.seasons[subject.season]
        rules = further_outcomes(season.experiment).get(name)
        if view is None or rules is None:
            return None
        if subject.draw is None:
            view.settle("forced" if subject.state == "forced" else "roll_out", rules)
        elif subject.batch <= last_batch:
            view.settle("counted", rules)
        else:
            view.settle("pending" if season is self.present_season else "cut_short", rules)
        return view

    def _last_whole_batch_of(self, season: Season, outcome: NamedOutcome) -> int:
        assert outcome.name
        progress, open_batch = season.further[outcome.name], season.ended_in or self.open_batch
        last = max(0, open_batch - 1 - outcome.deadline)
        if outcome.combine == "first":  # nothing more can come from a subject who has a value
            while (
                last + 1 < open_batch and progress.reported[last + 1] >= progress.subjects[last + 1]
            ):
                last += 1
        return last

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

    def _add_published(self, event: Rejection | WarningEvent) -> None:
        if event["type"] == "warning":
            self.unmatched_sources[event.get("name")] = event
        else:
            self.table.add_rejection(event)
            self.shared_ids.add_rejection(event)

    def _add(self, allocator: Allocator[Any, Any], replayed: ReplayedItem) -> None:
        partition = self._partitions.get(allocator)
        if partition is None:
            if not self._partitions:
                self.first_experiment = self.seasons[1].experiment = replayed.experiment_before
            partition = self._partitions[allocator] = _Partition(
                OutcomeNames(replayed.experiment_before)
            )
        item = replayed.item
        if isinstance(item, Observe):
            self._add_report(item, replayed, partition)
        elif isinstance(item, Enrol):
            if item.is_repeat:
                self._add_return(item, allocator)
            else:
                self._add_subject(item, replayed, partition)
        elif isinstance(item, ReviseFurther):
            self._add_further_report(item, replayed, partition)
        elif isinstance(item, ControlItem):
            self._add_control(item, replayed, partition)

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
            measured=tuple(partition.outcomes.further),
        )
        if isinstance(item, EnrolWithTerms) and item.details:
            subject.details = item.details
            self._note_details("arrival", item.details, season)
        self.table.add_subject(subject, item.bin)
        self.shared_ids.add_subject(subject.id)
        if subject.draw is None:
            self.outside[subject.state] += 1
            return
        season.bin_numbers[subject.bin] = item.bin
        season.assigned[subject.batch][subject.treatment] += 1
        season.follow_up.add_subject(subject.batch)
        self.pace.add_subject(partition, subject.batch)
        season.note_change(subject.batch, item.bin)
        if subject.draw.balance:
            season.balanced[subject.draw.balance] += 1
        for name in subject.measured:
            season.further[name].subjects[subject.batch] += 1
            season.further[name].note_change(subject.batch, item.bin)

    def _add_return(self, item: Enrol, allocator: Allocator[Any, Any]) -> None:
        self.shared_ids.returns += 1
        if isinstance(item, EnrolWithTerms) and item.terms.forced is None:
            groups, group = allocator.definition.balance_groups, item.terms.group
            if group != NO_BIN and (balance := groups.parts(group)):
                self.table.add_return(item.subject, allocator.shared.season, balance)

    def _add_report(self, item: Observe, replayed: ReplayedItem, partition: _Partition) -> None:
        given = replayed.given
        assert given
        report = Report.of(item, is_late=replayed.is_late)
        self._note_event(report, item, replayed, partition)
        if not self._keep(report, partition.outcomes.primary, item, replayed):
            return
        season = self.seasons[given.season]
        if report.state == "excluded":
            season.excluded[item.outcome.subject] = given.treatment
        else:
            season.excluded.pop(item.outcome.subject, None)
        if report.kind == "outcome" and (report.is_in_window or not report.is_late):
            season.outcomes += 1
            season.follow_up.add_outcome(given.treatment, given.batch, partition.batch)
        elif report.kind == "correction" and report.is_late:  # it may stand for a lost outcome
            season.follow_up.add_outcome(given.treatment, given.batch, partition.batch)
        elif report.kind == "outcome" and given.season < replayed.season:
            self.seasons[replayed.season].inherited_outcomes += 1

    def _add_further_report(
        self, item: ReviseFurther, replayed: ReplayedItem, partition: _Partition
    ) -> None:
        given = replayed.given
        assert given
        for name, found in item.values.items():
            outcome = partition.outcomes.further[name]
            is_late = given.season < replayed.season or outcome.is_due(given.batch, partition.batch)
            report = Report.of(item, is_late=is_late)
            report.outcome, report.combined, report.state = name, found.value, found.state
            if name == report.name:
                self._note_event(report, item, replayed, partition)
            is_randomised = self._keep(report, outcome, item, replayed)
            # In the batch of its amendment, this subject may have come before the outcome did.
            is_awaited = not is_late and given.batch > partition.added_in.get(name, 0)
            if is_randomised and is_awaited and found.is_first:
                self.seasons[given.season].further[name].reported[given.batch] += 1

    def _note_event(
        self,
        report: Report,
        item: Observe | ReviseFurther,
        replayed: ReplayedItem,
        partition: _Partition,
    ) -> None:
        """Count an event about an outcome, once however many outcomes it changes."""
        given = replayed.given
        assert given
        self.outcomes_matched += 1
        if report.kind == "outcome":
            self.matched_by_name[report.name] += 1
            if _is_randomised(given):
                subject = item.outcome.subject
                self.pace.add_outcome(partition, report.name, subject, given.batch, partition.batch)
        if report.details:
            type = "outcome" if report.kind == "outcome" else "correction"
            self._note_details(type, report.details, self.seasons[replayed.season])
        if report.parts:
            self.has_corrected_bins = True

    def _note_details(self, type: str, details: Details, season: Season) -> None:
        if details.unread:
            season.unread.add(type, details.unread)
        if details.moment is not None or details.by:
            self.has_senders = True

    def _keep(
        self,
        report: Report,
        outcome: NamedOutcome,
        item: Observe | ReviseFurther,
        replayed: ReplayedItem,
    ) -> bool:
        """Store a report, and mark the sums that it changes. Say if its subject was randomised."""
        given = replayed.given
        assert given
        is_randomised = _is_randomised(given)
        # No batch waits for a subject who is outside the experiment, so nothing of its is late.
        report.is_late = report.is_late and is_randomised
        if outcome.window and report.kind == "outcome":
            report.is_in_window = given.season == replayed.season
        self.table.add_report(item.outcome.subject, report)
        if not is_randomised:
            return False
        season = self.seasons[given.season]
        if report.is_revision:
            season.revisions += 1
            # An exclusion or a corrected baseline bears on every outcome.
            for progress in (season, *season.further.values()):
                progress.note_change(given.batch, item.bin)
        elif report.is_in_window or not report.is_late:
            season.progress_of(outcome.name).note_change(given.batch, item.bin)
        elif report.kind == "outcome":
            season.progress_of(outcome.name).note_late_outcome(given.batch, item.bin)
        if report.is_late and report.counts_however_late:
            self.has_late_values = True
        return True

    def _add_control(
        self, item: ControlItem, replayed: ReplayedItem, partition: _Partition
    ) -> None:
        # Every partition sees every control event, and the first to get here notes it.
        if replayed.season not in self.seasons:
            self.seasons[replayed.season] = Season(replayed.season, self.present_season.experiment)
        season = self.seasons[replayed.season]
        ends_enrolment = KINDS[item.action].ends_enrolment
        is_first_end = ends_enrolment and not partition.is_finished
        if item.action == "boundary" or (is_first_end and item.closes_batch):
            if (time := _time_of(item)) is not None:
                self.closed_at[partition.batch] = time
            partition.batch += 1
        if ends_enrolment:
            partition.is_finished = True
        elif isinstance(item, AmendItem):
            amended = Experiment.model_validate_json(item.definition or b"")
            partition.amend(item.id, OutcomeNames(amended))
            if item.id not in self._amendments:
                self._amendments.add(item.id)
                season.experiment = amended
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


def _is_randomised(given: AssignmentRow) -> bool:
    return getattr(given, "outside", None) is None


def _time_of(control: ControlItem) -> int | None:
    """Find when a control event came, in milliseconds. In a folder, only a clock's id tells."""
    if control.time is None and control.id.startswith("clock ") and control.id.endswith("+00:00"):
        with suppress(ValueError):
            return round(1000 * datetime.fromisoformat(control.id.split()[1]).timestamp())
    return control.time
