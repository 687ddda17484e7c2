"""The OpenAPI document, from the models that the engine and the routes use."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

from stream_alloc.analysis.shapes import Results
from stream_alloc.http import shapes
from stream_alloc.http.access import variable_of
from stream_alloc.http.limits import Limits
from stream_alloc.http.ofrep import FLAGS
from stream_alloc.inputs.kinds import kinds_on
from stream_alloc.record.receipts import Receipt
from stream_alloc.schemas.json_schema import output_schemas, shared_schemas

Schema = dict[str, Any]

_REFERENCE = "#/components/schemas/{model}"
_MODELS = (
    shapes.ServedEnrolment,
    Receipt,
    shapes.Receipts,
    shapes.Error,
    shapes.Catalogue,
    shapes.EvaluationRequest,
    shapes.Evaluation,
    shapes.EvaluationFailure,
    shapes.Evaluations,
)
_LIMITS = Limits()
_PROBLEMS = {
    400: "The request cannot be read.",
    401: "There is no token, or it is no role's.",
    403: "The token is another role's, the server is blind, or the request is another origin's.",
    404: "There is no such experiment, or no such subject.",
    408: f"The body did not come within {_LIMITS.body_seconds:g} seconds.",
    409: "The log cannot answer this, as for a season that it has not had.",
    413: f"An event is over {_LIMITS.event_bytes:,} bytes, a control event over "
    f"{_LIMITS.amendment_bytes:,}, or a list over "
    f"{_LIMITS.list_bytes:,} bytes or {_LIMITS.list_events:,} events. Nothing was recorded.",
    415: "The body is compressed, or is said to be plain text or a form.",
    429: "Too many requests are waiting. Nothing was recorded.",
    503: "Kafka or the workers did not answer in time, or the server is full or stopping. An event "
    "may yet take effect: send the same one again.",
}
_OF_ALL = (400, 401, 403, 404, 429, 503)
_OF_POSTS, _OF_READS = (*_OF_ALL, 408, 413, 415), (*_OF_ALL, 409)


def openapi_document(names: Sequence[str] = ()) -> dict[str, Any]:
    """Describe every route. `names` are the experiments, if they may be shown."""
    name = {"name": "name", "in": "path", "required": True, "description": "The experiment."}
    experiment = [name | {"schema": {"type": "string"} | ({"enum": list(names)} if names else {})}]
    paths = {
        f"/v1/experiments/{{name}}/{route}": {"parameters": experiment, **operations}
        for route, operations in _experiment_paths().items()
    }
    paths[f"{FLAGS}/{{name}}"] = {"parameters": experiment, "post": _evaluate()}
    paths[FLAGS] = {"post": _evaluate_all()}
    paths["/v1/outcomes"] = {"post": _report_to_all()}
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "stream-alloc",
            "version": version("stream-alloc"),
            "description": "An answer is given only once the event is durable, and any request may "
            "be repeated. Once any token is set, each role needs its own.",
        },
        "security": [{"bearer": []}, {"apiKey": []}],
        "paths": paths | _server_paths(),
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {
                "bearer": {"type": "http", "scheme": "bearer"},
                "apiKey": {"type": "apiKey", "in": "header", "name": "X-API-Key"},
            },
        },
    }


def _schemas() -> dict[str, Schema]:
    schemas = shared_schemas(_REFERENCE, _MODELS) | output_schemas(_REFERENCE, Results)
    # Clients that were generated from this document know it by this name.
    schemas["Enrolment"] = schemas.pop("ServedEnrolment") | {"title": "Enrolment"}
    return schemas


def _experiment_paths() -> dict[str, Schema]:
    receipt, rejection = _model("Receipt"), _model("Rejection")
    report = _any_event("outcomes")
    reports = {"type": "array", "items": report, "maxItems": _LIMITS.list_events}
    verdicts = {"type": "array", "items": _any_of("Receipt", "Rejection")}
    season = {"type": "integer", "minimum": 1}
    confidence = {"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1, "default": 0.95}
    enrol = _operation(
        "enrol",
        "Get a subject's one treatment. A subject who returns gets the first assignment.",
        "enrolment",
        {200: _model("Enrolment"), 422: rejection},
        body=_model("ArrivalEvent"),
    )
    look_up = _operation(
        "lookUp", "Get an assignment, and never make one.", "enrolment", {200: _model("Enrolment")}
    )
    outcomes = _operation(
        "report",
        "Report an outcome, a correction or an exclusion, or a list of them. With --state the "
        "answer says what each caused. A gateway checks each one's shape, and otherwise only "
        "acknowledges it: a worker may reject it later, on the rejected topic. A list is answered "
        "in its order, with 422 if any was rejected, and the others stand.",
        "outcomes",
        {
            200: {"anyOf": [receipt, {"type": "array", "items": receipt}]},
            422: {"anyOf": [rejection, verdicts]},
        },
        body={"anyOf": [report, reports]},
    )
    control = _operation(
        "control",
        "Send a control event. A gateway only acknowledges a boundary.",
        "operator",
        {200: receipt, 422: rejection},
        body=_any_event("control"),
    )
    statuses = {200: {"type": "array", "items": _model("Status")}}
    status = _operation(
        "status", "Each bin's status. A gateway gives the last published.", "monitor", statuses
    )
    results = _operation(
        "results", "Compare each treatment with the control.", "monitor", {200: _model("Results")}
    )
    subject = _query("subject", {"type": "string", "minLength": 1}) | {"required": True}
    options = [_query("season", season), _query("confidence", confidence)]
    return {
        "arrivals": {"post": enrol},
        "assignment": {"get": look_up | {"parameters": [subject]}},
        "outcomes": {"post": outcomes},
        "control": {"post": control},
        "status": {"get": status},
        "results": {"get": results | {"parameters": options}},
    }


def _evaluate() -> Schema:
    return _operation(
        "evaluateFlag",
        "Evaluate a flag by OpenFeature's remote evaluation protocol. That enrols a new subject.",
        "enrolment",
        {200: _model("Evaluation")},
        body=_model("EvaluationRequest"),
        error=_any_of("EvaluationFailure", "Error"),
    )


def _evaluate_all() -> Schema:
    operation = _operation(
        "evaluateFlags",
        "Evaluate every flag for a subject, and enrol it in none.",
        "enrolment",
        {200: _model("Evaluations"), 409: _model("EvaluationFailure")},
        body=_model("EvaluationRequest"),
        error=_any_of("EvaluationFailure", "Error"),
    )
    text = {"type": "string"}
    tagged = {"headers": {"ETag": {"required": True, "schema": text}}}
    operation["responses"]["200"] |= tagged
    operation["responses"]["304"] = {"description": "The answer has not changed."} | tagged
    return operation | {"parameters": [{"name": "If-None-Match", "in": "header", "schema": text}]}


def _report_to_all() -> Schema:
    def one_or_list(schema: Schema) -> Schema:
        return {"anyOf": [schema, {"type": "array", "items": schema}]}

    return _operation(
        "reportToAll",
        "Report an outcome or a correction, or a list of them, to every experiment that has an "
        "outcome of that name and has enrolled the subject. The others keep nothing of it.",
        "outcomes",
        {200: one_or_list(_model("Receipts")), 422: one_or_list(_any_of("Receipts", "Error"))},
        body=one_or_list(_any_of("OutcomeEvent", "CorrectionEvent")),
    )


def _server_paths() -> dict[str, Schema]:
    text, public = {200: {"type": "string"}}, {"security": list[Schema]()}
    catalogue = "List the experiments, with the fields that each needs. Any role's token will do."
    operations = {
        "/v1/experiments": _operation("experiments", catalogue, None, {200: _model("Catalogue")}),
        "/metrics": _operation("metrics", "Prometheus metrics.", "monitor", text),
        "/healthz": _operation("health", "Whether the process is alive.", None, text) | public,
        "/readyz": _operation("readiness", "Whether it can take events.", None, text) | public,
        "/openapi.json": _operation("openapi", "This.", None, {200: {"type": "object"}}) | public,
    }
    return {path: {"get": operation} for path, operation in operations.items()}


def _operation(
    id: str,
    description: str,
    role: shapes.Role | None,
    answers: Mapping[int, Schema],
    body: Schema | None = None,
    error: Schema | None = None,
) -> Schema:
    problems = dict.fromkeys(_OF_POSTS if body else _OF_READS, error or _model("Error"))
    responses = {
        str(status): _response(status, schema)
        for status, schema in sorted((problems | dict(answers)).items())
    }
    operation = {"operationId": id, "description": description, "responses": responses}
    if role:
        operation |= {"description": f"{description} It takes {variable_of(role)}.", "tags": [role]}
    if body:
        operation["requestBody"] = {"required": True, "content": _content(body)}
    return operation


def _response(status: int, schema: Schema) -> Schema:
    meaning = _PROBLEMS.get(status) or ("Done." if status == 200 else "It was rejected.")
    response: Schema = {"description": meaning, "content": _content(schema)}
    if status in (429, 503):
        response["headers"] = {"Retry-After": {"required": True, "schema": {"type": "integer"}}}
    return response


def _content(schema: Schema) -> Schema:
    is_text = schema.get("type") == "string"
    return {"text/plain" if is_text else "application/json": {"schema": schema}}


def _query(name: str, schema: Schema) -> Schema:
    return {"name": name, "in": "query", "schema": schema}


def _model(name: str) -> Schema:
    return {"$ref": _REFERENCE.format(model=name)}


def _any_of(*names: str) -> Schema:
    return {"anyOf": list(map(_model, names))}


def _any_event(topic: str) -> Schema:
    kinds = kinds_on(topic).values()
    return _any_of(*(kind.shape.__name__ for kind in kinds if not kind.is_internal))
