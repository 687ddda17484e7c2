"""Edition 2's allocator: strata, revised outcomes, amendments and the end."""

from collections.abc import Iterator, Sequence
from functools import partial

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.control_steps import ControlStep
from stream_alloc.engine.definition import StoredChanges
from stream_alloc.engine.edition2.dispensing import Dispensing
from stream_alloc.engine.edition2.models import ModelInForce
from stream_alloc.engine.edition2.open_batches import (
    AWAITED,
    CLIPPED,
    EXCLUDED,
    PAGE,
    REJECTED,
    REPORTED,
    BatchEntry,
    BatchPages,
    EntryState,
    strata_of,
)
from stream_alloc.engine.edition2.outputs import Edition2Outputs
from stream_alloc.engine.edition2.restricted import RestrictedSubjects
from stream_alloc.engine.edition2.rows import Edition2AllocatorState, Edition2Assignment
from stream_alloc.engine.items import (
    AllocatorItem,
    AmendItem,
    ControlItem,
    Enrol,
    EnrolWithTerms,
    FinishItem,
    ModelItem,
    Observe,
    OutcomeItem,
    ReportItem,
    Revise,
    ReviseFurther,
    ShipItem,
    Terms,
    UpgradeItem,
)
from stream_alloc.engine.outcomes import CountedState, counted_as
from stream_alloc.engine.rejections import reject
from stream_alloc.engine.state import Reads, State, read_together
from stream_alloc.events import Output
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.outcomes import MeasuredOutcome
from stream_alloc.policy import Stratum
from stream_alloc.policy.edition2.policy import PILOT_SUBJECTS, Edition2Policy
from stream_alloc.policy.edition2.randomisation import Offer
from stream_alloc.policy.edition2.state import Edition2BinState, Rounds

_MOST_OFFERS = 10_000
_ENTRY_STATES: dict[CountedState, EntryState] = {
    "reported": REPORTED,
    "clipped": CLIPPED,
    "rejected": REJECTED,
    "excluded": EXCLUDED,
    "awaited": AWAITED,
}


class Edition2Allocator(Allocator[Edition2BinState, Edition2Assignment]):
    """Randomises within strata, and keeps each subject's entry until its batch is counted."""

    shared_row = Edition2AllocatorState
    assignment_row = Edition2Assignment
    shared: Edition2AllocatorState
    _policy: Edition2Policy
    _batches: BatchPages
    _outputs: Edition2Outputs

    def _set_up(self, experiment: Experiment, state: State) -> None:
        self._batches = BatchPages(state)
        self._restricted = RestrictedSubjects(state, self.shared)
        self._model = ModelInForce(state)
        self._rounds = state.table(b"r", Rounds)  # of subjects with terms, by season and bin
        self._changes = StoredChanges(state, b"n")
        self.definition = self._changes.load(experiment)
        # By bin and `allowed` list. Only a control event changes what is offered.
        self._offers: dict[object, Offer] = {}
        self._follow_definition(self.shared.batch)

    def _follow_definition(self, first_empty_batch: int) -> None:
        experiment = self.definition.experiment
        self._model.define(experiment, first_empty_batch)
        joined = [max(self.shared.together, each) for each in self.definition.joined]
        self._policy = Edition2Policy(experiment, joined)
        self._outputs = Edition2Outputs(
            self.definition, self._policy, self.shared, self._restricted, self._model
        )
        self._dispensing = Dispensing(self.definition, self.shared)
        self._outcome_rules = experiment.outcome
        self._is_pooled = experiment.allocation.method == "pooled"
        self._takes_one_outcome = experiment.outcome.combine == "first"

    def fetch(self, items: Sequence[AllocatorItem]) -> Reads:
        yield from super().fetch(items)
        shared, heads = self.shared, self._batches.heads
        pages, rounds, changed_bins = set(), [], []
        for item in items:
            if isinstance(item, Enrol):
                head = heads.get((item.bin, shared.batch))
                if head and head.size % PAGE:  # or else it begins a page
                    pages.add((item.bin, shared.batch, head.size // PAGE))
                if type(item) is EnrolWithTerms and (item.terms.group or item.terms.allowed):
                    rounds.append((shared.season, item.bin, item.terms))
            elif isinstance(item, Observe):
                row = self._given.get(item.outcome.subject)
                if row and row.slot is not None and heads.get((item.bin, row.batch)):
                    pages.add((item.bin, row.batch, row.slot // PAGE))
                    is_exclusion = type(item) is Revise and item.concerns_exclusion
                    if is_exclusion or self._model.follows_outcomes:
                        changed_bins.append(item.bin)
        yield from self._batches.pages.fetch(pages)
        yield from self._bins.fetch(changed_bins)
        if rounds:  # only subjects with terms can be restricted
            yield from self._rounds.fetch(rounds)
            yield from self._restricted.fetch({bin for _, bin, _ in rounds})

    def _enrol(self, item: Enrol, out: list[Output]) -> None:
        shared, terms = self.shared, item.terms if type(item) is EnrolWithTerms else None
        if item.is_repeat:
            given = self._given[item.subject]
            assert given
        elif terms and terms.forced is not None:
            given = Edition2Assignment(
                terms.forced, shared.batch, 1.0, shared.season, None, "forced", None, ()
            )
        elif shared.is_finished:
            given = self._roll_out(item.bin, terms)
        else:
            given = self._randomise(item.bin, terms)
        self._given[item.subject] = given
        assignment = self._outputs.assignment(item.subject, item.bin, given)
        if given.outside:
            assignment["outside"] = given.outside
        if given.model:
            assignment["model"] = given.model
        if item.is_repeat:
            if given.allowed is None:
                self._recall(item.subject, item.bin, given)
            out.append(self._dispensing.on_return(assignment, item.bin, given, terms))
            out += self._outputs.warnings_on_return(item.subject, given, terms)
            return
        if type(item) is EnrolWithTerms:
            given.allowed = item.terms.allowed or ()
            given.ticket = item.details.ticket if item.details else None
            if given.allowed or given.ticket:
                assignment = self._dispensing.on_enrolment(assignment, given)
        out.append(assignment)

    def _recall(self, subject: str, bin: int, given: Edition2Assignment) -> None:
        """Fill in a row that a release of format 2 saved, with no `allowed` and no exclusion."""
        # If anyone in its bin had a list, only the subject's own treatment is known to be safe.
        may_have_had_list = self._restricted.has_any(given.season, bin)
        given.allowed = (given.treatment,) if may_have_had_list else ()
        given.is_excluded = given.is_excluded or self.is_known_as_excluded(subject)

    def chances(self, bin: int, allowed: Sequence[int] | None) -> dict[int, float]:
        return self._offers[(bin, allowed) if allowed else bin].probabilities

    def _roll_out(self, bin: int, terms: Terms | None) -> Edition2Assignment:
        """Give what was shipped. Where that settles nothing, give the bin's best treatment."""
        shared, allowed = self.shared, terms.allowed if terms else None
        treatment, model = self._dispensing.shipped(bin, allowed), None
        if treatment is None:
            state = self._bins[bin] or self._policy.new_bin(shared.withdrawn)
            self._model.inform(self.definition.bins, bin, state)
            treatment = self._policy.best_of(state, shared.withdrawn, allowed)
            model = self._model.id
        return Edition2Assignment(
            treatment, shared.batch, 1.0, shared.season, None, "roll_out", model, ()
        )

    def _randomise(self, bin: int, terms: Terms | None) -> Edition2Assignment:
        shared, policy, state = self.shared, self._policy, self._open_bin(bin)
        rounds, allowed = state.rounds, None
        if terms:
            if terms.allowed and len(terms.allowed) < len(state.assigned):
                allowed = terms.allowed
            if terms.group or allowed:
                terms = Terms(terms.group, allowed)
                rounds = self._rounds_of(bin, terms)
            else:
                terms = None
        offer = self._offers.get((bin, allowed) if allowed else bin)
        if offer is None:
            offer = self._new_offer(bin, state, allowed)
        # Every control event ends a stratum, since it may change the chances. A bin's first
        # subjects, the pilot, have strata of their own, with negative numbers.
        stratum = shared.controls if state.subjects >= PILOT_SUBJECTS else -2 - shared.controls
        if rounds.stratum != stratum:
            rounds.stratum, rounds.size = stratum, 0
        rounds.size += 1
        randomiser, chances = policy.randomiser, None
        if rounds.size <= policy.most_by_chances:
            chances = randomiser.chances(offer, rounds)
        draw = self._draws.draw(shared.season, bin, state.subjects)
        treatment = randomiser.draw(offer, rounds, draw)
        state.add_subjects(treatment, 1)
        if allowed:
            self._restricted.add_assigned(bin, treatment)
        entry = BatchEntry(treatment, stratum, terms, chances)
        slot = self._batches.add(bin, shared.batch, entry)
        if self._model.follows_outcomes:
            self._follow(bin, shared.batch, entry, None)
        probability = offer.probabilities[treatment]
        return Edition2Assignment(
            treatment, shared.batch, probability, shared.season, slot, None, self._model.id, ()
        )

    def _new_offer(
        self, bin: int, state: Edition2BinState, allowed: tuple[int, ...] | None
    ) -> Offer:
        if len(self._offers) >= _MOST_OFFERS:
            self._offers.clear()
        self._model.inform(self.definition.bins, bin, state)
        offer = self._policy.offer(state, self.shared.withdrawn, allowed)
        self._offers[(bin, allowed) if allowed else bin] = offer
        return offer

    def _rounds_of(self, bin: int, terms: Terms) -> Rounds:
        key = (self.shared.season, bin, terms)
        rounds = self._rounds[key]
        if rounds is None:
            rounds = self._rounds[key] = Rounds()
        return rounds

    def _observe(self, item: Observe, out: list[Output]) -> None:
        report, given = item.outcome, self._given[item.outcome.subject]
        assert given
        # An `Observe` that revises nothing is a subject's first and plain outcome.
        if type(item) is Revise:
            value, state = item.value, item.state
            given.is_excluded = state == "excluded"
        else:
            value, state = report.value, "reported"
        if given.slot is None:  # outside the statistics
            return
        head = self._batches.heads[item.bin, given.batch]
        if head is None or given.season != self.shared.season:
            self._tell_of_lateness(report, self._outcome_rules, given, out)
            return
        entry = self._batches.entry(item.bin, given.batch, given.slot)
        was_settled, was_excluded = self._is_settled(entry.state), entry.state == EXCLUDED
        before = self._model.value_of(entry) if self._model.follows_outcomes else None
        counted, entry.value = counted_as(self._outcome_rules, value, state)
        entry.state = _ENTRY_STATES[counted]
        if self._model.follows_outcomes:
            self._follow(item.bin, given.batch, entry, before)
        if counted != state:
            self._tell_of_range(report, self._outcome_rules, value, entry.value, out)
        if (state == "excluded") != was_excluded:
            self._count_exclusion(item.bin, entry.treatment, -1 if was_excluded else 1)
        if self._is_settled(entry.state) != was_settled:
            head.settled += -1 if was_settled else 1
        if head.settled == head.size:
            self.shared.to_review[item.bin] = None

    def _follow(self, bin: int, batch: int, entry: BatchEntry, before: float | None) -> None:
        """Under `early`, put a subject's outcome so far in its bin's next status."""
        state = self._bins[bin]
        assert state
        self._model.follow(state, batch, self.shared.batch - batch, entry, before)
        if state.changed:
            self.shared.to_review[bin] = None

    def _is_settled(self, state: EntryState) -> bool:
        """Say whether a subject's batch can be counted without waiting for more from it."""
        return self._takes_one_outcome and state != AWAITED and state != REJECTED

    def _observe_further(self, item: ReviseFurther, out: list[Output]) -> None:
        """Answer the sender of a further outcome as that of a primary one. Nothing is kept."""
        report, given = item.outcome, self.given_to(item.outcome.subject)
        name = report.name if isinstance(report, ReportItem) else None
        if name is None or name not in item.values or given.slot is None:
            return
        outcome, found = self.definition.outcomes.further[name], item.values[name]
        if given.season != self.shared.season or outcome.is_due(given.batch, self.shared.batch):
            self._tell_of_lateness(report, outcome.rules, given, out)
            return
        counted, value = counted_as(outcome.rules, found.value, found.state)
        if counted != found.state:
            self._tell_of_range(report, outcome.rules, found.value, value, out)

    def _tell_of_lateness(
        self,
        report: OutcomeItem,
        rules: MeasuredOutcome,
        given: Edition2Assignment,
        out: list[Output],
    ) -> None:
        if isinstance(report, ReportItem) and report.kind != "outcome":
            return  # a correction or an exclusion is never too late for the record
        if rules.window and given.season == self.shared.season:
            out.append(self._outputs.counted_late(report, given.batch))
        else:
            self._reject_late(report, given, out)

    def _tell_of_range(
        self,
        report: OutcomeItem,
        rules: MeasuredOutcome,
        value: float | None,
        counted: float | None,
        out: list[Output],
    ) -> None:
        """Publish that a subject's outcome is outside the range, and what became of it."""
        if isinstance(report, ReportItem) and report.kind in ("rejected", "covariates"):
            return  # it left the outcome as it was
        cause = f"the subject's outcome, {value!r}, is outside the range {list(rules.range)}"
        if counted is not None:
            out.append(self._outputs.value_clipped(report, f"{cause}, and counts as {counted!r}"))
        else:
            message = f"{cause}, and is not counted while it stays there"
            out.append(reject(self.definition.experiment, report, "invalid_event", message))

    def _count_exclusion(self, bin: int, treatment: int, change: int) -> None:
        state = self._bins[bin]
        assert state
        state.records[treatment].excluded += change
        state.changed = True
        self.shared.to_review[bin] = None

    def _take_if_ready(
        self, bin: int, state: Edition2BinState, due: int, batch: int
    ) -> list[Stratum] | None:
        entries = self._batches.take_if_ready(bin, due, batch)
        if entries is None:
            return None
        for entry in entries:
            if entry.state == CLIPPED:
                state.records[entry.treatment].clipped += 1
            elif entry.state == REJECTED:
                state.records[entry.treatment].rejected += 1
        self._restricted.add_batch(bin, entries)
        if self._is_pooled:
            self._model.add_batch(bin, state, batch, entries)
        return strata_of(entries)

    def _read(self, bins: list[int]) -> Iterator[tuple[int, Edition2BinState]]:
        read_together(self._restricted.fetch(bins))
        return super()._read(bins)

    def _control(self, control: ControlItem, out: list[Output]) -> list[ControlStep]:
        if isinstance(control, UpgradeItem):  # it ends no stratum, so that it changes no draw
            return [ControlStep(partial(self._note_upgrade, control))]
        steps = [ControlStep(self._offers.clear)]
        if isinstance(control, ModelItem):
            return [*steps, ControlStep(partial(self._take_model, control, out))]
        if control.action == "boundary":
            return [*steps, *super()._control(control, out), ControlStep(partial(self._watch, out))]
        if isinstance(control, FinishItem | ShipItem):
            steps.append(ControlStep(partial(self._finish, control), self._review))
        elif isinstance(control, AmendItem):
            steps.append(ControlStep(partial(self._amend, control)))
            if control.restart:
                steps.insert(1, ControlStep(self._new_revision, self._end_season))
                steps.append(ControlStep(self._begin_season, self._reset))
        return steps + super()._control(control, out)

    def _take_model(self, control: ModelItem, out: list[Output]) -> None:
        assert control.model
        if self._is_pooled and self._model.accept(control.model, self.shared, self.definition):
            self._intervene(control, out)

    def _watch(self, out: list[Output]) -> None:
        """Warn if the learner seems to have stopped."""
        deadline = self.definition.experiment.deadline_batches
        if (bin := self._model.stale_bin(self.shared.batch, deadline)) is not None:
            out.append(self._outputs.model_stale(bin))

    def _finish(self, control: FinishItem | ShipItem) -> list[int]:
        self.shared.shipment = control if isinstance(control, ShipItem) else None
        was_finished, self.shared.is_finished = self.shared.is_finished, True
        return self._close_batch(control) if control.closes_batch and not was_finished else []

    def _amend(self, control: AmendItem) -> None:
        self.definition = self._changes.add(self.definition, control)
        self._follow_definition(self.shared.batch + 1)

    def _note_upgrade(self, control: UpgradeItem) -> None:
        self.definition = self._changes.add(self.definition, control)

    def _new_revision(self) -> list[int]:
        """Begin a status revision, which each step that reports on a bin needs for itself."""
        self.shared.controls += 1
        return self._bin_list()

    def _close_season(self, bin: int, state: Edition2BinState) -> None:
        """Count a bin's whole batches at a restart, and cut the others short.

        Outcomes that come early are not a fair sample, so no part of a batch is counted.
        """
        self._count(bin, state, self.shared.counted_to)
        for batch in state.open_batches:
            for entry in self._batches.take_if_ready(bin, batch, batch) or ():
                if entry.state != EXCLUDED:
                    state.missing[entry.treatment] += 1
                    state.records[entry.treatment].cut_short += 1
        state.open_batches.clear()

    def _begin_season(self) -> list[int]:
        self.shared.together = len(self.definition.experiment.treatments)
        self._model.begin_season()
        self._follow_definition(self.shared.batch)
        return super()._begin_season()

    def _due_batches(self, due: int) -> range:
        """List the batches whose deadline has just passed. An amendment can move the deadline."""
        batches = range(self.shared.counted_to + 1, due + 1)
        self.shared.counted_to = max(due, self.shared.counted_to)
        return batches
