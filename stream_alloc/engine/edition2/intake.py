"""Edition 2's intake: more kinds of event, tidied ids, wrappers and amendments."""

from contextlib import suppress
from typing import Any, Self, cast

from pydantic_core import ErrorDetails, to_json

from stream_alloc import events
from stream_alloc.engine import amendments
from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition2.details import DetailReader
from stream_alloc.engine.edition2.grammar import edition2_grammar
from stream_alloc.engine.edition2.models import model_of
from stream_alloc.engine.edition2.plain_events import DECODERS, PlainOutcomeEvent
from stream_alloc.engine.edition2.shipping import check_rules
from stream_alloc.engine.formats import NEWEST_FORMAT, key_beyond, needs_upgrade, upgrade_id
from stream_alloc.engine.grammar import Grammar
from stream_alloc.engine.intake import Intake, Invalid, InvalidEvent
from stream_alloc.engine.items import (
    AmendItem,
    ArrivalItem,
    ArrivalWithTerms,
    ControlItem,
    Details,
    FinishItem,
    ModelItem,
    OutcomeItem,
    PlainArrival,
    PlainOutcome,
    RegistryItem,
    ReportItem,
    ShipItem,
    Terms,
    UnfitArrival,
    UpgradeItem,
)
from stream_alloc.engine.outcome_names import NamedOutcome
from stream_alloc.engine.rejections import Origin, rejection, shorten
from stream_alloc.experiment import Experiment, ExperimentError
from stream_alloc.experiment.covariates import check_unpadded
from stream_alloc.experiment.editions import MAX_OUTCOME
from stream_alloc.experiment.reading import validate
from stream_alloc.inputs import decimals
from stream_alloc.inputs.fields import baseline_fields, covariate_fields
from stream_alloc.inputs.kinds import ANY_TOPIC, IMPLIED_TYPES, KINDS, kinds_on
from stream_alloc.inputs.readings import UUID_LENGTH, InputReading
from stream_alloc.inputs.times import EXPECTED_TIME
from stream_alloc.inputs.wrappers import NoEvent, OpenedEvent, opened, parse_object
from stream_alloc.policy import CovariateError
from stream_alloc.policy.bin_numbers import NO_BIN
from stream_alloc.policy.edition2.policy import Edition2Policy

MAX_AMENDMENTS = 100
_LONGEST_ROLE = 40  # anyone who can write to Kafka can name one
_NO_DETAILS = Details()
_SCOPES = ("subject", "bin", "covariates")


class Edition2Intake(Intake):
    """Turns events into items, and judges amendments and upgrades for the later stages."""

    def __init__(
        self,
        definition: Definition,
        format: int,
        log_key: str | None = None,
        reading: InputReading | None = None,
    ) -> None:
        super().__init__(definition, format, log_key, reading)
        experiment = definition.experiment
        self.outcomes = definition.outcomes
        self._reader = DetailReader(experiment, self.outcomes)
        self._is_known = self._reader.known_covariates.issuperset
        self._balances = any(each.use == "balance" for each in experiment.covariates)
        merges_padded = self.reading.merges_padded_levels
        self._locate_group = definition.balance_groups.locator(merges_padded=merges_padded)
        self._placeholders = self.reading.placeholders
        # Most events are plain, and these tell so at once.
        self._has_windows = self.outcomes.has_windows
        self._has_plain_arrivals = not (
            self._balances or self._has_windows or baseline_fields(experiment)
        )
        fed = self.outcomes.changed_by("outcome", None)
        self._needs_ids = any(each.rules.combine != "first" for each in fed)
        has_plain_events = format > 2 and not self._has_windows and not self.traffic
        self._decoders = DECODERS if has_plain_events else {}

    def read(
        self,
        body: bytes,
        topic: str,
        partition: int | None,
        offset: int,
        received: int | None = None,
        role: str | None = None,
    ) -> RegistryItem | Invalid:
        if topic in self._decoders and len(body) <= events.MAX_EVENT_BYTES:
            try:
                event = self._decoders[topic](body)
                subject = self._subject(event.subject)
                if isinstance(event, PlainOutcomeEvent):
                    value, id = event.value, event.id
                    if item := self._usual_outcome(subject, value, id, partition, offset):
                        return item
                elif self._has_plain_arrivals and self._is_known(event.covariates):
                    return PlainArrival(offset, partition, subject, self._locate(event.covariates))
            except (ValueError, InvalidEvent):
                pass  # the grammar takes more, and says what is wrong with the rest
        return super().read(body, topic, partition, offset, received, role)

    def after(self, control: ControlItem) -> Self:
        definition, format, is_ship = self.definition, self.format, isinstance(control, ShipItem)
        if isinstance(control, AmendItem) and control.definition:
            definition = definition.amended(control)
        elif KINDS[control.action].ends_enrolment and (
            not definition.is_ended or (is_ship and self.traffic)
        ):
            # As an amendment that changes no key, so that a worker reads it again when it resumes.
            same = _encoded(definition.experiment)
            end = AmendItem(control.position, control.partition, "finish", "", definition=same)
            definition = definition.amended(end).ended(by_ship=is_ship)
        elif isinstance(control, UpgradeItem) and control.format > format:
            definition, format = definition.upgraded(control), control.format
        else:
            return self
        return type(self)(definition, format, self._log_key, self.reading)

    def _grammar(self) -> Grammar:
        return edition2_grammar(self.format, self.reading)

    def _check_large(self, body: bytes, topic: str) -> None:
        usual, most = events.MAX_EVENT_BYTES, events.MAX_AMENDMENT_BYTES
        may_amend = topic in ("control", ANY_TOPIC)
        if may_amend and len(body) > most:
            limits = f"{usual:,} bytes, or {most:,} for an amendment"
            raise InvalidEvent(f"the event is over the limit of {limits}")
        if not may_amend or (parse_object(body) or {}).get("type") != "amend":
            super()._check_large(body, topic)
        if self.format == 2:
            raise InvalidEvent(needs_upgrade(f"an amendment of over {usual:,} bytes", self.format))

    def _subject(self, given: str | float) -> str:
        subject = given.strip() if type(given) is str else self._text("subject", given)
        if not (subject.isascii() and (0 < len(subject) < UUID_LENGTH or subject.islower())):
            subject = self._text("subject", self.reading.spelling(subject) or " ")
        if subject in self._placeholders:
            raise InvalidEvent(
                f"subject {subject!r} is what a program writes when it has no id, and would make "
                "one subject of many"
            )
        return subject

    def _text(self, field: str, given: str | float) -> str:
        if type(given) is str and len(given) <= events.MAX_ID_LENGTH and not given.isspace():
            return given
        if isinstance(given, float) and abs(given) >= 2**53:
            raise InvalidEvent(
                f"{field} is a number so large that digits may have been lost: send it as text"
            )
        return super()._text(field, given)

    def _details(
        self, event: dict[str, Any], kind: str, received: int | None, role: str | None
    ) -> Details | None:
        """Read what else an event says. Its receipt is kept only beside a time or a sender."""
        if self.format == 2 or KINDS[kind].is_internal:
            return None
        details = self._reader.read(event, kind)
        goes_by_time = self._has_windows and kind in IMPLIED_TYPES.values()
        if goes_by_time or details.time is not None or details.by:
            details.received, details.role = received, role and shorten(role, _LONGEST_ROLE)
        return None if details == _NO_DETAILS else details

    def _arrival(
        self,
        event: dict[str, Any],
        subject: str,
        partition: int | None,
        offset: int,
        received: int | None,
        role: str | None,
    ) -> ArrivalItem:
        covariates = event.get("covariates") or {}
        has_plain_fields = self._reader.plain_arrival.issuperset(event)
        if self._has_plain_arrivals and has_plain_fields and self._is_known(covariates):
            return PlainArrival(offset, partition, subject, self._locate(covariates))
        if event.get("treatment") is not None:
            raise InvalidEvent(
                "an arrival cannot state its `treatment`; to give one to a tester, outside the "
                "statistics, use `forced`"
            )
        details = self._details(event, "arrival", received, role)
        allowed, forced = self._restrictions(event)
        if self._has_windows and forced is None and (fault := _fault_in_time(event, details)):
            raise CovariateError(fault)  # as for its covariates, a returning subject needs none
        if allowed is None and forced is None and details is None and not self._balances:
            return PlainArrival(offset, partition, subject, self._locate(covariates))
        if forced is None:
            bin, group = self._locate(covariates), self._locate_group(covariates)
        else:
            bin, group = NO_BIN, 0
            with suppress(CovariateError):
                bin = self._locate(covariates)
        terms = Terms(group, allowed, forced)
        return ArrivalWithTerms(offset, partition, subject, bin, terms, details)

    def _restrictions(self, arrival: dict[str, Any]) -> tuple[tuple[int, ...] | None, int | None]:
        """Number the treatments that an arrival has as `allowed`, and as `forced`."""
        allowed, forced = arrival.get("allowed"), arrival.get("forced")
        if allowed is not None:
            numbers = {self._treatment(self._text("allowed", name)) for name in allowed}
            allowed = tuple(sorted(numbers))
        if forced is not None:
            forced = self._treatment(self._text("forced", forced))
            if allowed and forced not in allowed:
                raise InvalidEvent("the treatment that is `forced` is not among those `allowed`")
        return allowed, forced

    def _outcome(
        self,
        event: dict[str, Any],
        subject: str,
        partition: int | None,
        offset: int,
        received: int | None,
        role: str | None,
    ) -> OutcomeItem:
        kind, value, id = event.get("type", "outcome"), event.get("value"), event.get("id")
        is_plain = not self._has_windows and self._reader.plain_outcome.issuperset(event)
        is_usual = kind == "outcome" and is_plain
        if is_usual and (item := self._usual_outcome(subject, value, id, partition, offset)):
            return item
        name = self._name_in(event, kind)
        outcomes = self.outcomes.changed_by(kind, name)
        if value is not None:
            self._check_value(value, outcomes[0])
        is_unread = kind == "exclude" and self.format == 2
        id = None if id is None or is_unread else self._text("id", id)
        details = self._details(event, kind, received, role)
        report = ReportItem(offset, partition, subject, value, kind, id, name=name, details=details)
        if kind == "outcome":
            _check_outcome(event, report, outcomes)
            if id is None and name is None and details is None:
                return PlainOutcome(offset, partition, subject, value)
            return report
        report.reason = event.get("reason")
        if kind == "correction" and self.format > 2:
            self._correct_covariates(event, report)
        return report

    def _usual_outcome(
        self, subject: str, value: float | None, id: Any, partition: int | None, offset: int
    ) -> OutcomeItem | None:
        """Make the item of a primary outcome with no other fields, unless it needs checking."""
        if value is not None and not self._low <= value <= self._high:
            return None
        if id is not None:
            return ReportItem(offset, partition, subject, value, "outcome", self._text("id", id))
        return None if self._needs_ids else PlainOutcome(offset, partition, subject, value)

    def _name_in(self, event: dict[str, Any], kind: str) -> str | None:
        """Find the further outcome that an event is about, or return None for the primary one."""
        given = event.get("name")
        if given is None or not self.outcomes.are_named:
            return None
        try:
            return self.outcomes.read(str(given), is_correction=kind == "correction")
        except ValueError as error:
            raise InvalidEvent(str(error)) from None

    def _check_value(self, value: float, outcome: NamedOutcome) -> None:
        low, high = outcome.rules.range
        if low <= value <= high:
            return
        # One part of a sum may lie outside the range, as a refund does.
        if outcome.rules.beyond_range == "reject" and outcome.combine not in ("sum", "count"):
            raise self._out_of_range(value, low, high)
        if abs(value) > MAX_OUTCOME:
            raise InvalidEvent(f"value {value!r} is beyond the limit of ±{MAX_OUTCOME:g}")

    def _correct_covariates(self, event: dict[str, Any], correction: ReportItem) -> None:
        """Add to a correction the parts of a bin that its covariates fall in."""
        details = correction.details or Details()
        try:
            correction.parts = self._parts_given(event.get("covariates") or {}) or None
        except CovariateError as error:
            if "value" not in event:
                raise InvalidEvent(str(error)) from None
            # Releases have taken such a correction's value, so it is taken, with a caution.
            details.unread = (details.unread or {}) | {"covariates": 0}
            correction.details = details
        if "value" not in event:
            if not (correction.parts or details.baselines):
                raise InvalidEvent("value is missing, and there is no covariate to correct")
            correction.kind, correction.name = "covariates", None

    def _parts_given(self, covariates: object) -> dict[str, str]:
        if not isinstance(covariates, dict):
            raise CovariateError("covariates must be an object")
        bins, groups = self.definition.bins, self.definition.balance_groups
        return bins.grid.parts_given(covariates) | groups.grid.parts_given(covariates)

    def _control(self, event: dict[str, Any], partition: int | None, offset: int) -> ControlItem:
        action = event["type"]
        if action == "model":
            model = model_of(cast(events.ModelEvent, event), self.format)
            return ModelItem(offset, partition, action, model.id, model=model)
        for scope in _SCOPES:
            if event.get(scope) is not None:
                raise InvalidEvent(
                    f"`{action}` applies to everyone, and cannot take `{scope}`; to take a "
                    "subject out use `exclude`, and to keep a treatment from some, `allowed`"
                )
        plain = super()._control(event, partition, offset)
        id, reason = plain.id, plain.reason
        if action == "finish":
            roll_out = bool(event.get("roll_out"))
            finish = FinishItem(offset, partition, action, id, reason=reason, roll_out=roll_out)
            finish.keeps_batch_open = self.format > 2 and event.get("keep_batch_open") is True
            return finish
        if action == "ship":
            if (plain.treatment is None) == (event.get("rules") is None):
                raise InvalidEvent("`ship` needs either a `treatment` or `rules`, and not both")
            ship = ShipItem(offset, partition, action, id, plain.treatment, reason)
            ship.rules, ship.everyone = self._rules(event.get("rules")), bool(event.get("everyone"))
            return ship
        if action == "amend":
            restart = bool(event.get("restart"))
            amendment = AmendItem(offset, partition, action, id, reason=reason, restart=restart)
            try:
                amendment.definition = self._amended(amendment, event["experiment"])
            except ExperimentError as error:
                amendment.refusal = str(error)
            return amendment
        if action == "upgrade":
            self._check_upgrade(id, event["format"])
            return UpgradeItem(offset, partition, action, id, format=event["format"])
        return plain

    def _rules(self, rules: list[events.ShipRule] | None) -> list[events.ShipRule] | None:
        if rules is not None:
            check_rules(rules, self.definition.bins.grid.factors)
            for rule in rules:
                treatment = self._treatment(self._text("treatment", rule["treatment"]))
                rule["treatment"] = self._treatments[treatment]
        return rules

    def _check_upgrade(self, id: str, format: int) -> None:
        is_known = format <= NEWEST_FORMAT
        if not (is_known and self._log_key and id == upgrade_id(self._log_key, format)):
            raise InvalidEvent(
                "only `stream-alloc upgrade FILE` can upgrade an experiment, since it first "
                "makes sure that no older worker can run"
            )

    def _amended(self, amendment: AmendItem, table: dict[str, Any]) -> bytes | None:
        """Work out the new definition, or return None if this amendment has been made already."""
        proposed, earlier = validate(Experiment, table), self.definition.amendments
        # An older worker refuses a new key even as null, and would not fill one in by default.
        for settings in (table, proposed.model_dump(mode="json", exclude_none=True)):
            if key := key_beyond(self.format, settings):
                raise ExperimentError(needs_upgrade(key, self.format))
        if self.reading.merges_padded_levels:
            try:
                check_unpadded(proposed.covariates, "to an experiment that began in format 2")
            except ValueError as error:
                raise ExperimentError(str(error)) from None
        if other := next((each for each in earlier if each.id == amendment.id), None):
            made = Experiment.model_validate_json(other.definition or b"")
            if amendments.changes(made, proposed) or other.restart != amendment.restart:
                raise ExperimentError("id was already used by a different amendment")
            return None
        if sum(other.action == "amend" for other in earlier) >= MAX_AMENDMENTS:
            raise ExperimentError(f"an experiment may have {MAX_AMENDMENTS} amendments at most")
        if amendment.restart and self.definition.is_ended:
            raise ExperimentError("a finish has been sent, and a new season would drop its results")
        present = self.definition.experiment
        found = amendments.changes(present, proposed)
        if refusal := amendments.refusal(found, restart=amendment.restart):
            raise ExperimentError(refusal)
        # These refuse what only the bins and the policy can see.
        Definition.first(proposed)
        Edition2Policy(proposed)
        return _encoded(amendments.in_order_of(present, proposed))

    def _explain(self, error: ErrorDetails, topic: str, body: bytes) -> str:
        if error["type"] == "union_tag_invalid":
            kind = str(error["input"].get("type"))
            if kind in kinds_on(topic):
                return needs_upgrade(f"`{kind}`", self.format)
        return super()._explain(error, topic, body)

    def _unfit(
        self,
        error: CovariateError,
        event: dict[str, Any],
        subject: str,
        origin: Origin,
        body: bytes,
    ) -> Invalid:
        """Leave it to the registry from format 3 on, since a returning subject needs no bin."""
        remedy = f"; to assign such subjects, set `{error.remedy} = true`" if error.remedy else ""
        rejected = rejection(self._name, origin, "invalid_event", f"{error}{remedy}", body, subject)
        if self.format == 2:
            return Invalid(rejected)
        terms = Terms(NO_BIN, *self._restrictions(event))
        return Invalid(
            rejected, UnfitArrival(origin.offset, origin.partition, subject, NO_BIN, terms)
        )

    def _invalid(
        self,
        origin: Origin,
        message: str,
        body: bytes,
        subject: str | None,
        received: int | None,
        role: str | None,
    ) -> RegistryItem | Invalid:
        """Read the event inside a wrapper, or else reject this one.

        A wrapper is looked for only now, so that a plain event costs nothing more.
        """
        event, is_event = None, True
        if len(body) <= events.MAX_EVENT_BYTES:
            try:
                if subject is None:
                    inner = opened(body, origin.topic, self.reading)
                    if inner.body != body:
                        return self._read_opened(inner, origin, received, role)
                event = parse_object(body)
            except NoEvent as error:
                message, event, is_event = str(error), error.row, False
        if event and subject is None and type(event.get("subject")) in (str, int, float):
            with suppress(InvalidEvent):
                subject = self._text("subject", self._subject(event["subject"]))
        rejected = rejection(self._name, origin, "invalid_event", message, body, subject)
        kind = event.get("type", IMPLIED_TYPES.get(origin.topic)) if event and is_event else None
        if subject is None or kind != "outcome" or origin.topic not in ("outcomes", ANY_TOPIC):
            return Invalid(rejected)
        if not self.admits(subject):
            return self._outside_traffic(origin, kind, subject)
        trace = ReportItem(origin.offset, origin.partition, subject, None, "rejected")
        try:
            trace.name = self._name_in(event or {}, kind)
        except InvalidEvent:  # it is none of this experiment's outcomes
            return Invalid(rejected)
        return Invalid(rejected, trace)

    def _read_opened(
        self, inner: OpenedEvent, origin: Origin, received: int | None, role: str | None
    ) -> RegistryItem | Invalid:
        if inner.row is None:
            return self.read(inner.body, *origin, received, role)
        body = self._with_columns(inner.row, origin.topic) or inner.body
        item = self.read(body, *origin, received, role)
        if inner.change is None:
            return item
        if isinstance(item, Invalid):
            message = item.rejection["message"]
            if any(repr(text) in message for text in decimals.undecoded_in(inner.row)):
                item.rejection["message"] = f"{message}; {decimals.ADVICE}"
        elif isinstance(item, PlainOutcome):
            item = ReportItem(item.position, item.partition, item.subject, item.value, "outcome")
        if isinstance(item, ReportItem) and item.kind == "outcome":
            item.change = inner.change
        return item

    def _with_columns(self, row: dict[str, Any], topic: str) -> bytes | None:
        """Write an arrival's row again, with its columns for the covariates that it lacks."""
        covariates = row.get("covariates") or {}
        is_arrival = row.get("type", IMPLIED_TYPES.get(topic)) == "arrival"
        if not is_arrival or not isinstance(covariates, dict):
            return None
        fields = covariate_fields(self.definition.experiment)
        columns = {field: row[field] for field in fields if field in row}
        own = KINDS["arrival"].shape.__annotations__.keys() | {"treatment"}
        rest = {name: each for name, each in row.items() if name in own or name not in columns}
        return to_json(rest | {"covariates": columns | covariates}) if columns else None


def _check_outcome(event: dict[str, Any], report: ReportItem, outcomes: list[NamedOutcome]) -> None:
    """Refuse an outcome that lacks what any of the outcomes that it adds to needs."""
    for outcome in outcomes:
        if report.id is None and outcome.rules.combine != "first":
            raise InvalidEvent(
                f'id is missing: with combine = "{outcome.combine}" each outcome needs its own, '
                "such as an order's number, so that a repeat is not counted twice"
            )
        if outcome.window and (fault := _fault_in_time(event, report.details)):
            raise InvalidEvent(fault)


def _fault_in_time(event: dict[str, Any], details: Details | None) -> str | None:
    """Say why an event cannot be placed in a window, or return None if it can."""
    given = event.get("time")
    if given is not None and (details is None or details.time is None):
        return f"time must be {EXPECTED_TIME}, not {shorten(repr(given), 60)}"
    if details is None or details.moment is None:
        return "time is missing: a `window` needs it, and only Kafka and `serve` have a clock"
    return None


def _encoded(experiment: Experiment) -> bytes:
    return experiment.model_dump_json(exclude_none=True).encode()
