"""One subject's whole record: what it was given, what was reported, and what became of it."""

from collections.abc import Iterator
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from stream_alloc.engine.items import (
    Details,
    Observe,
    OutcomeState,
    ReportItem,
    Revise,
    ReviseFurther,
)
from stream_alloc.engine.outcomes import counted_as
from stream_alloc.experiment.outcomes import MeasuredOutcome
from stream_alloc.log.draws import Draw

BatchState = Literal["counted", "pending", "cut_short", "forced", "roll_out"]
SubjectState = BatchState | Literal["missing", "late", "rejected", "excluded"]


class Report(Struct, array_like=True, omit_defaults=True, gc=False):
    """An outcome, a correction, an exclusion or its undoing, or word of an invalid outcome."""

    kind: str
    id: str | None
    value: float | None
    reason: str | None
    is_late: bool  # it came after the subject's batch was counted
    # The subject's outcome, with this and all the earlier reports.
    combined: float | None
    state: OutcomeState
    is_in_window: bool = False  # so it counts, however late it came
    outcome: str | None = None  # the further one that `combined` is of
    name: str | None = None  # the further one that its event named
    details: Details | None = None
    parts: dict[str, str] | None = None  # of a corrected bin, by covariate

    @classmethod
    def of(cls, item: Observe | ReviseFurther, *, is_late: bool) -> "Report":
        sent = item.outcome
        report = cls("outcome", None, sent.value, None, is_late, sent.value, "reported")
        if isinstance(sent, ReportItem):
            report.kind, report.id, report.reason = sent.kind, sent.id, sent.reason
            report.name, report.details, report.parts = sent.name, sent.details, sent.parts
        if isinstance(item, Revise):
            report.combined, report.state = item.value, item.state
        return report

    @property
    def type(self) -> str:
        """The `type` of the event that it was read from."""
        return "correction" if self.kind == "covariates" else self.kind

    @property
    def is_revision(self) -> bool:
        """Whether it corrects, excludes or includes, which the results take however late."""
        return self.kind in ("correction", "exclude", "include", "covariates")

    @property
    def counts_however_late(self) -> bool:
        return self.kind == "correction" or self.is_in_window


class Subject(Struct, array_like=True, omit_defaults=True, gc=False):
    """One row of the export. `settle` fills in its state and its outcome."""

    id: str
    bin: str
    batch: int
    treatment: int
    probability: float
    season: int
    amendment: str | None  # the id of the last one before it arrived
    draw: Draw | None  # None for a subject outside the experiment
    state: SubjectState = "pending"
    details: Details | None = None  # of its first arrival
    measured: tuple[str, ...] = ()  # the further outcomes that the experiment had when it arrived
    history: list[Report] = []  # of every outcome
    reports: list[Report] = []  # of the primary one
    outcome: float | None = None  # as reported and corrected, and never clipped
    analysed: float | None = None  # what the results count
    # As the status has it, which takes nothing after a batch is counted.
    live_state: SubjectState = "pending"
    live_outcome: float | None = None
    is_clipped: bool = False
    is_revised: bool = False  # by a correction or an exclusion
    with_late: float | None = None  # what would be counted with its late outcomes, if that differs

    @property
    def baselines(self) -> dict[str, float]:
        """Its baselines by covariate, as they arrived or were last corrected."""
        found: dict[str, float] = {}
        for details in (self.details, *(each.details for each in self.history)):
            if details and details.baselines:
                found |= details.baselines
        return found

    @property
    def corrected_parts(self) -> dict[str, str]:
        """The parts of a bin that corrections of its covariates gave, by covariate."""
        return {name: part for each in self.history for name, part in (each.parts or {}).items()}

    @property
    def is_first_value_late(self) -> bool:
        """Whether its first value came after its batch was counted, even as a correction."""
        valued = (each for each in self.reports if each.kind in ("outcome", "correction"))
        return next((each.is_late for each in valued if each.value is not None), False)

    @property
    def is_excluded(self) -> bool:
        return bool(self.reports) and self.reports[-1].state == "excluded"

    @property
    def was_excluded_in_time(self) -> bool:
        states = [each.state for each in self.reports if not each.is_late]
        return states[-1:] == ["excluded"]

    def of_outcome(self, name: str) -> "Subject | None":
        """Make the same subject with a further outcome in the primary's place, ready to `settle`.

        One who arrived before an amendment added the outcome was not followed for it, and has none.
        """
        if name not in self.measured:
            return None
        reports = [each for each in self.history if each.outcome == name]
        if self.is_excluded:
            combined = reports[-1].combined if reports else None
            reports.append(Report("exclude", None, None, None, True, combined, "excluded"))
        return replace(self, reports=reports, is_revised=False, with_late=None)

    def revisions(self) -> Iterator[tuple[Report, float | None]]:
        """List each correction and exclusion, with what `outcome` was until then."""
        taken = late = None
        is_corrected_late = False
        for report in self.reports:
            if report.is_revision:
                yield report, late if taken is None and not is_corrected_late else taken
            if not report.is_late or report.counts_however_late:
                taken, is_corrected_late = report.combined, report.is_late
            elif report.kind == "outcome":
                late = report.combined

    def settle(self, batch: BatchState, rules: MeasuredOutcome) -> None:
        """Work out the subject's state and outcome, from its reports and its batch's state."""
        in_time = late_outcome = late_change = None
        for report in self.reports:
            if not report.is_late:
                in_time = report
            elif report.counts_however_late:
                late_change = report
            elif report.kind == "outcome":
                late_outcome = report
            if report.is_revision and report.kind != "covariates":
                self.is_revised = True
        # 1. What the allocator counted.
        self._take(in_time, batch, rules)
        if self.state == "missing" and (late_outcome or (late_change and late_change.is_in_window)):
            self.state = "late"
        self.live_state = self.state
        self.live_outcome = self.analysed if self.state == "counted" else None
        # 2. What came after the batch was counted.
        if late_change or self.state == "excluded":
            self._take(self._included_again(late_change or in_time), batch, rules)
        if late_outcome and not late_change and self.outcome is None:
            self.outcome = late_outcome.combined
        if self.is_excluded and self.draw:
            self.state, self.analysed = "excluded", None
        elif late_outcome:
            _, value = counted_as(rules, self.reports[-1].combined)
            self.with_late = None if value == self.analysed else value

    def _included_again(self, report: Report | None) -> Report | None:
        """Take an exclusion that has since been undone off a report."""
        if report is None or report.state != "excluded" or self.is_excluded:
            return report
        is_invalid = report.combined is None and self.reports[-1].state == "rejected"
        return replace(report, state="rejected" if is_invalid else "reported")

    def _take(self, report: Report | None, batch: BatchState, rules: MeasuredOutcome) -> None:
        self.outcome = report.combined if report else None
        counted, value = counted_as(rules, self.outcome, report.state if report else "reported")
        self.analysed, self.is_clipped = None, False
        if counted == "excluded" and self.draw:
            self.state = "excluded"
        elif batch != "counted":
            self.state = batch
        elif counted == "rejected":
            self.state = "rejected"
        elif value is None:
            self.state = "missing"
            self.analysed = None if rules.missing == "ignore" else float(rules.missing)
        else:
            self.state, self.analysed, self.is_clipped = "counted", value, counted == "clipped"
