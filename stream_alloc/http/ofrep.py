"""OpenFeature's remote evaluation protocol: a flag is an experiment, and its variant a treatment.

A flag is evaluated on every page view. So only the evaluation that enrols a subject is an event,
and every other is answered from what the server already knows.
"""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from aiohttp import web

from stream_alloc.engine.chain import to_body
from stream_alloc.engine.giving import Dispenser
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.experiment.reading import unknown
from stream_alloc.http.backend import Problem
from stream_alloc.http.catalogue import ServedExperiments
from stream_alloc.http.metrics import Metrics
from stream_alloc.http.routes import ExperimentRoutes, json_response
from stream_alloc.http.shapes import Evaluation, EvaluationFailure, EvaluationReason, Event
from stream_alloc.inputs.fields import covariate_fields
from stream_alloc.inputs.wrappers import parse_object

FLAGS = "/ofrep/v1/evaluate/flags"
_METADATA = ("bin", "batch", "outside", "give_reason")
_WHY_NOT_ENROLLED = {
    "not_in_traffic": "this subject is outside the experiment's traffic",
    "paused": "enrolment is paused",
    "finished": "the experiment has finished enrolling",
}


class _ContextTerms(NamedTuple):
    """A context's `allowed` and `forced`, with each treatment spelt as the experiment has it."""

    allowed: list[str] | None = None
    forced: str | None = None


_NO_TERMS = _ContextTerms()


class Flags:
    """The handlers that evaluate one flag, and all of them."""

    def __init__(self, experiments: ServedExperiments, metrics: Metrics) -> None:
        self._experiments, self._metrics = experiments, metrics

    async def evaluate(
        self, flag: ExperimentRoutes, request: web.BaseRequest, body: bytes
    ) -> web.Response:
        subject, context = _read_context(body)
        terms = _terms_in(context, flag.backend.experiment)
        if known := await _of_known_subject(flag, subject, terms):
            return json_response(known)
        if obstacle := await _obstacle(flag, subject):
            self._metrics.count_turned_away(flag.name, obstacle)
            return json_response(_fallback(flag, obstacle, terms))
        return json_response(await _enrol(flag, subject, context, terms))

    async def evaluate_all(self, request: web.BaseRequest, body: bytes) -> web.Response:
        """Evaluate every flag, and enrol nobody: providers ask for all as they start."""
        subject, context = _read_context(body)
        names = sorted(self._experiments.files.experiments)
        flags = [await self._peek(name, subject, context) for name in names]
        response = json_response({"flags": flags})
        assert isinstance(response.body, bytes)
        tag = f'"{hashlib.blake2b(response.body, digest_size=16).hexdigest()}"'
        if tag in request.headers.get("If-None-Match", ""):
            response = web.Response(status=304)
        response.headers["ETag"] = tag
        return response

    async def _peek(
        self, name: str, subject: str, context: Mapping[str, Any]
    ) -> Evaluation | EvaluationFailure:
        try:
            flag = self._experiments.routes_of(name)
            if flag.backend.is_starting:  # the other flags must not wait for its index
                raise Problem(503, f"{name} is starting")
            terms = _terms_in(context, flag.backend.experiment)
            if known := await _of_known_subject(flag, subject, terms):
                return known
            if obstacle := await _obstacle(flag, subject):
                return _fallback(flag, obstacle, terms)
        except Problem as problem:
            return failure(f"{FLAGS}/{name}", problem)
        absent = "this subject has not been enrolled: evaluate the flag alone to enrol it"
        return failure(f"{FLAGS}/{name}", Problem(400, absent))


def failure(path: str, problem: Problem) -> EvaluationFailure:
    code = "FLAG_NOT_FOUND" if problem.status == 404 else problem.code
    if key := path[len(FLAGS) + 1 :].encode(errors="replace").decode():
        return {"key": key, "errorCode": code, "errorDetails": str(problem)}
    return {"errorCode": code, "errorDetails": str(problem)}


async def _of_known_subject(
    flag: ExperimentRoutes, subject: str, terms: _ContextTerms
) -> Evaluation | None:
    allowed = terms.allowed if terms.forced is None else [terms.forced]
    assignment = await flag.recall(subject, allowed)
    return _evaluation(flag, assignment, terms) if assignment else None


async def _obstacle(flag: ExperimentRoutes, subject: str) -> str | None:
    """Name the rejection that a new subject would get whatever its covariates, if there is one."""
    if not await flag.backend.admits(subject):
        return "not_in_traffic"
    state = flag.backend.enrolment
    return state if state in _WHY_NOT_ENROLLED else None


async def _enrol(
    flag: ExperimentRoutes, subject: str, context: Mapping[str, Any], terms: _ContextTerms
) -> Evaluation:
    # Kafka keeps an arrival whole, and a context often holds an e-mail address.
    declared = covariate_fields(flag.backend.experiment)
    covariates = {name: context[name] for name in declared if name in context}
    given = {key: each for key, each in terms._asdict().items() if each is not None}
    arrival = {"type": "arrival", "subject": subject, "covariates": covariates, **given}
    answer = await flag.enrol(to_body(arrival))
    if answer["type"] == "assignment":
        return _evaluation(flag, answer, terms)
    if answer["reason"] in _WHY_NOT_ENROLLED:
        return _fallback(flag, answer["reason"], terms)
    if answer["reason"] == "invalid_event":
        raise _invalid(answer["message"])
    raise Problem(400, answer["message"])


def _evaluation(flag: ExperimentRoutes, assignment: Event, terms: _ContextTerms) -> Evaluation:
    if terms.forced is not None and terms.forced != assignment["treatment"]:
        raise _invalid("`forced` cannot apply, since this subject has another treatment already")
    if assignment["give"] is None:  # at a failure, every SDK returns its caller's default
        raise Problem(400, "this subject's treatment may not be given, and there is no fallback")
    metadata = {key: assignment[key] for key in _METADATA if key in assignment}
    if "warnings" in assignment:  # the protocol allows no lists here
        metadata["warnings"] = ",".join(each["kind"] for each in assignment["warnings"])
    reason: EvaluationReason = "TARGETING_MATCH" if "outside" in assignment else "SPLIT"
    if "give_reason" in assignment:
        reason = "TARGETING_MATCH" if assignment["give_reason"] == "shipped" else "STATIC"
    return _flag(flag, assignment["give"], reason, metadata)


def _fallback(flag: ExperimentRoutes, obstacle: str, terms: _ContextTerms) -> Evaluation:
    """Answer for a subject who cannot be enrolled."""
    why = _WHY_NOT_ENROLLED[obstacle]
    if obstacle == "finished":
        raise Problem(400, why)
    if terms.forced is not None:
        raise _invalid(f"`forced` cannot apply, since {why}")
    treatment = Dispenser(flag.backend.experiment, flag.backend.withdrawn).fallback(terms.allowed)
    if treatment is None:
        raise Problem(400, f"{why}, and there is no fallback")
    return _flag(flag, treatment, "STATIC", {"rejected": obstacle})


def _flag(
    flag: ExperimentRoutes, treatment: str, reason: EvaluationReason, metadata: dict[str, str | int]
) -> Evaluation:
    return {
        "key": flag.name,
        "value": flag.values.get(treatment, treatment),
        "variant": treatment,
        "reason": reason,
        "metadata": metadata,
    }


def _read_context(body: bytes) -> tuple[str, dict[str, Any]]:
    request = parse_object(body or b"{}")
    if request is None:
        raise Problem(400, "the body must be a JSON object", code="PARSE_ERROR")
    context = {} if request.get("context") is None else request["context"]
    if not isinstance(context, dict):
        raise _invalid("context must be an object")
    subject = context.pop("targetingKey", None)
    if subject is None or subject == "":
        raise Problem(400, "give the subject as targetingKey", code="TARGETING_KEY_MISSING")
    if type(subject) not in (str, int):
        raise _invalid("targetingKey must be text")
    return str(subject), context


def _terms_in(context: Mapping[str, Any], experiment: Experiment) -> _ContextTerms:
    """Read `allowed` and `forced`, unless the experiment has covariates of those names."""
    if "allowed" not in context and "forced" not in context:
        return _NO_TERMS
    declared = covariate_fields(experiment)
    allowed, forced = (None if key in declared else context.get(key) for key in _NO_TERMS._fields)
    if allowed is None and forced is None:
        return _NO_TERMS
    if not capabilities_of(experiment).takes_terms:
        raise _invalid(f"`allowed` and `forced` need `edition = 2`, and {experiment.name} is not")
    if allowed is not None:
        if not isinstance(allowed, list) or not allowed:
            raise _invalid("`allowed` must be a list of one or more treatments")
        allowed = list(dict.fromkeys(_treatment("allowed", each, experiment) for each in allowed))
    if forced is not None:
        forced = _treatment("forced", forced, experiment)
        if allowed and forced not in allowed:
            raise _invalid("the treatment that is `forced` is not among those `allowed`")
    return _ContextTerms(allowed, forced)


def _treatment(key: str, given: object, experiment: Experiment) -> str:
    if type(given) not in (str, int):
        raise _invalid(f"`{key}` takes a treatment's name, such as {experiment.treatments[0]!r}")
    for treatment in experiment.treatments:
        if treatment.strip().casefold() == str(given).strip().casefold():
            return treatment
    raise _invalid(f"`{key}`: {unknown('treatment', str(given), experiment.treatments)}")


def _invalid(message: str) -> Problem:
    return Problem(400, message, code="INVALID_CONTEXT")
