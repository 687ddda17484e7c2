"""Edition 2's intake: more kinds of event, tidied ids, wrappers and amendments."""

from contextlib import suppress
from typing import Any, Self, cast

from stream_alloc import events
from stream_alloc.engine import amendments
from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition2 import shapes
from stream_alloc.engine.edition2.models import model_of
from stream_alloc.engine.intake import Grammar, Intake, Invalid, InvalidEvent
from stream_alloc.engine.items import (
    AmendItem,
    ArrivalItem,
    ArrivalWithTerms,
    ControlItem,
    FinishItem,
    ModelItem,
    OutcomeItem,
    RegistryItem,
    ReportItem,
    Terms,
)
from stream_alloc.engine.rejections import Origin, rejection
from stream_alloc.experiment import Experiment, ExperimentError, reading
from stream_alloc.experiment.editions import MAX_OUTCOME
from stream_alloc.inputs.kinds import ANY_TOPIC, IMPLIED_TYPES, TOPICS
from stream_alloc.inputs.subject_ids import tidy_subject
from stream_alloc.inputs.wrappers import NoEvent, parse_object, unwrapped
from stream_alloc.policy import CovariateError
from stream_alloc.policy.bin_numbers import NO_BIN
from stream_alloc.policy.edition2.policy import Edition2Policy

MAX_AMENDMENTS = 100
_PLACEHOLDERS = frozenset(["undefined", "null", "None", "NaN", "[object Object]"])
_TERMS = frozenset(["allowed", "forced", "treatment"])
_SCOPES = ("subject", "bin", "covariates")
_AS_FITTED = "as the learner writes it"
_CONTROL_TYPES = "boundary, withdraw, reinstate, restart, amend or finish"


class Edition2Intake(Intake):
    grammar = Grammar(
        {
            "arrivals": shapes.Arrival,
            "outcomes": shapes.Report,
            "control": shapes.Control,
            ANY_TOPIC: shapes.Input,
        },
        kinds=TOPICS,
        types={
            "arrivals": "arrival on this topic",
            "outcomes": "outcome, correction or exclude on this topic",
            "control": f"{_CONTROL_TYPES} on this topic",
            ANY_TOPIC: f"arrival, outcome, correction, exclude, {_CONTROL_TYPES}",
        },
        expected={
            **Intake.grammar.expected,
            "allowed": "a list of one or more treatments",
            "forced": "the name of a treatment",
            "experiment": "an object with the keys of an experiment file",
            "restart": "true or false",
            "roll_out": "true or false",
            **dict.fromkeys(events.ModelEvent.__annotations__.keys() - {"type"}, _AS_FITTED),
        },
    )

    def __init__(self, definition: Definition) -> None:
        super().__init__(definition)
        experiment = definition.experiment
        self._combine = experiment.outcome.combine
        # One part of a sum may lie outside the range, as a refund does.
        self._checks_range = experiment.outcome.beyond_range == "reject" and self._combine != "sum"
        self._balances = any(each.use == "balance" for each in experiment.covariates)

    def after(self, control: ControlItem) -> Self:
        if isinstance(control, AmendItem) and control.definition:
            return type(self)(self.definition.amended(control))
        if isinstance(control, FinishItem) and not self.definition.is_ended:
            # As an amendment that changes no key, so that a worker reads it again when it resumes.
            same = _encoded(self.definition.experiment)
            end = AmendItem(control.position, control.partition, "finish", "", definition=same)
            return type(self)(self.definition.amended(end).ended())
        return self

    def _subject(self, given: str | float) -> str:
        subject = given.strip() if type(given) is str else self._text("subject", given)
        if not subject.isascii() or not subject:
            subject = self._text("subject", tidy_subject(subject) or " ")
        if subject in _PLACEHOLDERS:
            raise InvalidEvent(
                f"subject {subject!r} is what a program writes when it has no id, and would make "
                "one subject of many"
            )
        return subject

    def _text(self, field: str, given: str | float) -> str:
        if isinstance(given, float) and abs(given) >= 2**53:
            raise InvalidEvent(
                f"{field} is a number so large that digits may have been lost: send it as text"
            )
        return super()._text(field, given)

    def _arrival(
        self, event: dict[str, Any], subject: str, partition: int | None, offset: int
    ) -> ArrivalItem:
        covariates = event.get("covariates") or {}
        if not self._balances and _TERMS.isdisjoint(event):
            return ArrivalItem(offset, partition, subject, self._locate(covariates))
        allowed, forced = event.get("allowed"), event.get("forced")
        if event.get("treatment") is not None:
            raise InvalidEvent(
                "an arrival cannot state its `treatment`; to give one to a tester, outside the "
                "statistics, use `forced`"
            )
        if allowed is None and forced is None and not self._balances:
            return ArrivalItem(offset, partition, subject, self._locate(covariates))
        if allowed is not None:
            allowed = tuple(sorted({self._treatment(self._text("allowed", a)) for a in allowed}))
        if forced is None:
            bin, group = self._locate(covariates), self.definition.balance_groups.locate(covariates)
        else:
            forced, bin, group = self._treatment(self._text("forced", forced)), NO_BIN, 0
            if allowed and forced not in allowed:
                raise InvalidEvent("the treatment that is `forced` is not among those `allowed`")
            with suppress(CovariateError):
                bin = self._locate(covariates)
        return ArrivalWithTerms(offset, partition, subject, bin, Terms(group, allowed, forced))

    def _outcome(
        self, event: dict[str, Any], subject: str, partition: int | None, offset: int
    ) -> OutcomeItem:
        kind, value, id = event.get("type", "outcome"), event.get("value"), event.get("id")
        if value is not None and not self._low <= value <= self._high:
            if self._checks_range:
                super()._outcome(event, subject, partition, offset)
            if abs(value) > MAX_OUTCOME:
                raise InvalidEvent(f"value {value!r} is beyond the limit of ±{MAX_OUTCOME:g}")
        if id is None and kind == "outcome":
            if self._combine == "first":
                return OutcomeItem(offset, partition, subject, value)
            raise InvalidEvent(
                f'id is missing: with combine = "{self._combine}" each outcome needs its own, '
                "such as an order's number, so that a repeat is not counted twice"
            )
        id = None if id is None else self._text("id", id)
        return ReportItem(offset, partition, subject, value, kind, id, event.get("reason"))

    def _control(self, event: dict[str, Any], partition: int | None, offset: int) -> ControlItem:
        if event["type"] == "model":
            model = model_of(cast(events.ModelEvent, event))
            return ModelItem(offset, partition, "model", model.id, model=model)
        for scope in (scope for scope in _SCOPES if event.get(scope) is not None):
            raise InvalidEvent(
                f"`{event['type']}` applies to everyone, and cannot take `{scope}`; to take a "
                "subject out use `exclude`, and to keep a treatment from some, `allowed`"
            )
        control = super()._control(event, partition, offset)
        fields = (offset, partition, control.action, control.id, None, control.reason)
        if control.action == "finish":
            return FinishItem(*fields, roll_out=event.get("roll_out") or False)
        if control.action == "amend":
            amendment = AmendItem(*fields, restart=event.get("restart") or False)
            try:
                amendment.definition = self._amended(amendment, event["experiment"])
            except ExperimentError as error:
                amendment.refusal = str(error)
            return amendment
        return control

    def _amended(self, amendment: AmendItem, table: dict[str, Any]) -> bytes | None:
        """The new definition, or None if this amendment has been made already."""
        proposed, earlier = reading.validate(Experiment, table), self.definition.amendments
        for other in (other for other in earlier if other.id == amendment.id):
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

    def _explain_covariate(self, error: CovariateError) -> str:
        remedy = f"; to assign such subjects, set `{error.remedy} = true`" if error.remedy else ""
        return f"{error}{remedy}"

    def _invalid(
        self, origin: Origin, message: str, body: bytes, subject: str | None
    ) -> RegistryItem | Invalid:
        """A wrapper is looked for only now, so that a plain event costs nothing more."""
        event, is_event = None, True
        if len(body) <= events.MAX_EVENT_BYTES:
            try:
                if subject is None and (inner := unwrapped(body)) != body:
                    return self.read(inner, *origin)
                event = parse_object(body)
            except NoEvent as error:
                message, event, is_event = str(error), error.row, False
        if event and subject is None and type(event.get("subject")) in (str, int, float):
            with suppress(InvalidEvent):
                subject = self._text("subject", self._subject(event["subject"]))
        rejected = rejection(self._name, origin, "invalid_event", message, body, subject)
        kind = is_event and event and event.get("type", IMPLIED_TYPES.get(origin.topic))
        if subject is None or kind != "outcome" or origin.topic not in ("outcomes", ANY_TOPIC):
            return Invalid(rejected)
        return Invalid(
            rejected, ReportItem(origin.offset, origin.partition, subject, None, "rejected")
        )


def _encoded(experiment: Experiment) -> bytes:
    return experiment.model_dump_json(exclude_none=True).encode()
