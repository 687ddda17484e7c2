"""OpenFeature's remote evaluation protocol: a flag is an experiment, and its value a treatment."""

import asyncio
from collections.abc import Sequence
from functools import partial
from typing import Any

from aiohttp import web

from stream_alloc.client.encoding import spelling
from stream_alloc.engine.chain import to_body
from stream_alloc.http.backend import Problem
from stream_alloc.http.limits import Limits
from stream_alloc.http.routes import ExperimentRoutes, Route, json_response
from stream_alloc.http.shapes import Evaluation, EvaluationFailure, EvaluationReason, Event
from stream_alloc.inputs.wrappers import parse_object

FLAGS = "/ofrep/v1/evaluate/flags"
_METADATA = ("bin", "batch", "outside", "give_reason")


def ofrep_routes(experiments: Sequence[ExperimentRoutes], limits: Limits) -> dict[str, Route]:
    route = partial(Route, method="POST", role="enrolment", most_bytes=limits.event_bytes)
    return {FLAGS: route("flags", handler=partial(_evaluate_all, experiments))} | {
        f"{FLAGS}/{each.name}": route("flag", handler=partial(_evaluate, each))
        for each in experiments
    }


def failure(path: str, problem: Problem) -> EvaluationFailure:
    code = "FLAG_NOT_FOUND" if problem.status == 404 else problem.code
    if key := path[len(FLAGS) + 1 :].encode(errors="replace").decode():
        return {"key": key, "errorCode": code, "errorDetails": str(problem)}
    return {"errorCode": code, "errorDetails": str(problem)}


async def _evaluate(
    experiment: ExperimentRoutes, request: web.BaseRequest, body: bytes
) -> web.Response:
    subject, covariates = _read_context(body)
    arrival = to_body({"type": "arrival", "subject": subject, "covariates": covariates})
    answer = await experiment.enrol(arrival)
    if answer["type"] == "assignment":
        if answer["give"] is None:
            raise _nothing_to_give()
        return json_response(_evaluation(experiment.name, answer))
    if answer["reason"] == "paused" and (fallback := experiment.fallback()):
        return json_response(_flag(experiment.name, fallback, "DISABLED", {"rejected": "paused"}))
    if answer["reason"] == "invalid_event":
        raise Problem(400, answer["message"], code="INVALID_CONTEXT")
    raise Problem(400, answer["message"])


async def _evaluate_all(
    experiments: Sequence[ExperimentRoutes], request: web.BaseRequest, body: bytes
) -> web.Response:
    """Look up every flag, and enrol nobody: providers ask for all as they start, used or not."""
    subject, _ = _read_context(body)
    found = await asyncio.gather(*(each.look_up(spelling(subject)) for each in experiments))
    flags = [_looked_up(each.name, given) for each, given in zip(experiments, found, strict=True)]
    return json_response({"flags": flags})


def _looked_up(name: str, answer: Event | None) -> Evaluation | EvaluationFailure:
    if answer and answer["give"] is not None:
        return _evaluation(name, answer)
    absent = Problem(400, "this subject has not been enrolled: evaluate the flag alone to enrol it")
    return failure(f"{FLAGS}/{name}", _nothing_to_give() if answer else absent)


def _nothing_to_give() -> Problem:
    """Make the failure at which every SDK returns its caller's default."""
    return Problem(400, "this subject's treatment may not be given, and there is no fallback")


def _read_context(body: bytes) -> tuple[str | int, dict[str, Any]]:
    request = parse_object(body or b"{}")
    if request is None:
        raise Problem(400, "the body must be a JSON object", code="PARSE_ERROR")
    context = {} if request.get("context") is None else request["context"]
    if not isinstance(context, dict):
        raise Problem(400, "context must be an object", code="INVALID_CONTEXT")
    subject = context.pop("targetingKey", None)
    if subject is None or subject == "":
        raise Problem(400, "give the subject as targetingKey", code="TARGETING_KEY_MISSING")
    if type(subject) not in (str, int):
        raise Problem(400, "targetingKey must be text", code="INVALID_CONTEXT")
    return subject, context


def _evaluation(name: str, assignment: Event) -> Evaluation:
    metadata = {key: each for key, each in assignment.items() if key in _METADATA}
    if "warnings" in assignment:  # the protocol allows no lists here
        metadata["warnings"] = ",".join(each["kind"] for each in assignment["warnings"])
    reason: EvaluationReason = "TARGETING_MATCH" if "outside" in assignment else "SPLIT"
    if "give_reason" in assignment:
        reason = "TARGETING_MATCH" if assignment["give_reason"] == "shipped" else "DISABLED"
    return _flag(name, assignment["give"], reason, metadata)


def _flag(
    name: str, treatment: str, reason: EvaluationReason, metadata: dict[str, str | int]
) -> Evaluation:
    return {
        "key": name,
        "value": treatment,
        "variant": treatment,
        "reason": reason,
        "metadata": metadata,
    }
