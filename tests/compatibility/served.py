"""Lists the routes, metrics and JSON fields that the worker, the monitor and `serve` give.

A scene starts some of them, sends events, and yields a function that lists what they show now.
"""

import json
import re
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection

from tests.compatibility.surface import RISK, paths
from tests.support import events as e
from tests.support.site import Monitor, Site, Worker, eventually, write_experiment

WORKER_ROUTES = ("/healthz", "/readyz", "/metrics")
MONITOR_ROUTES = ("/", "/state", *WORKER_ROUTES)
_SUBJECTS_A_BATCH = 120
_EDITION_2 = {"edition": 2, "covariates": e.GROUPS, "outcome": {"deadline": 0}}


def lines_of(scene, broker, folder, expected=frozenset()):
    """What a scene shows, once it has settled and shows the expected lines, or cannot."""
    with SCENES[scene](broker, folder) as look:
        lines = set()

        def shows_them():
            lines.update(f"{scene}{line}" for line in look())
            return expected <= lines

        with suppress(AssertionError):  # the caller says which lines never came
            eventually(shows_them)
        return lines


@contextmanager
def edition_1_on_kafka(broker, folder):
    with Site(broker, folder) as site:
        worker = site.start().ready()
        monitor = Monitor(site)
        site.send(*map(e.arrival, range(90)), e.arrival(""), e.reinstate("r", "a"))
        given = site.events("assignments", 90)
        site.send(*(e.outcome(each["subject"], each["treatment"] == "a") for each in given))
        site.send(e.boundary("b"))
        _wait_for_metrics(monitor, "/metrics", 'active_bins{treatment="c"} 0')
        eventually(lambda: "beaten_by" in monitor.page("/state")[1], "an elimination")
        yield lambda: {
            *_pages("worker", worker, WORKER_ROUTES),
            *_pages("monitor", monitor, MONITOR_ROUTES),
        }


@contextmanager
def pooled_on_kafka(broker, folder):
    """A worker, a monitor, a blind monitor and a gateway."""
    with Site(broker, folder, allocation={"method": "pooled"}, **_EDITION_2) as site:
        worker = site.start().ready()
        monitor, blind = Monitor(site), Monitor(site, "--blind")
        gateway = _serve(folder, site.file, "--broker", broker)
        site.workers.append(gateway)

        def enrol(arrivals):
            count = len(site.events("assignments"))
            site.send(*arrivals)
            return site.events("assignments", count + len(arrivals))

        _run_batches(enrol, lambda events: site.send(*events))
        _wait_for_a_comparison(monitor, "/state")
        _wait_for_metrics(monitor, "/metrics", "model_age")
        answers = set(_answers("gateway", gateway.ready(), site.name))
        for each in (monitor, blind):
            _wait_for_metrics(each, "/metrics", "model_age", 'reason="invalid_event"} 1')
        eventually(lambda: "last_boundary_age" in worker.page("/metrics")[1], "the worker")
        yield lambda: {
            *answers,
            *_pages("worker", worker, WORKER_ROUTES),
            *_pages("monitor", monitor, MONITOR_ROUTES),
            *_pages("blind monitor", blind, MONITOR_ROUTES),
        }


@contextmanager
def in_a_folder(broker, folder):
    """`serve` with two experiments under `turns`: one for the mean, and one that weighs risk."""
    welfares = {"mean": {"kind": "mean"}, "risk": RISK}
    files = [
        write_experiment(folder / f"{name}.toml", name=name, welfare=welfare, **_EDITION_2)
        for name, welfare in welfares.items()
    ]
    server = _serve(folder, *files, "--state", folder / "state")
    try:
        server.ready()
        for name in welfares:
            _run_batches_by_http(server, name)
        for name in welfares:
            _wait_for_a_comparison(server, f"/monitor/{name}/state")
        answers = {*_answers("serve", server, "mean"), *_openapi(server)}
        for name in welfares:
            _wait_for_metrics(server, f"/monitor/{name}/metrics")
        routes = ["/", *WORKER_ROUTES, "/monitor/risk/state"]
        routes += [f"/monitor/mean{route}" for route in MONITOR_ROUTES]
        if _takes_shared_outcomes(server):
            routes += ["/monitor/", "/monitor/metrics", "/monitor/mean/report"]
        yield lambda: {*answers, *_pages("serve", server, routes)}
    finally:
        server.kill()
        print(server.log)  # shown when a test fails


# By what each one's lines begin with.
SCENES = {"": edition_1_on_kafka, "pooled: ": pooled_on_kafka, "folder: ": in_a_folder}


def scene_of(line):
    return max((scene for scene in SCENES if line.startswith(scene)), key=len)


def _serve(folder, *arguments):
    return Worker(["serve", *arguments, "--web-port", 0], folder / "serve.log", {})


def _run_batches(enrol, send):
    """Two batches, in which "c" is clearly the worst."""
    means = {"a": 0.8, "b": 0.75, "c": 0.05}
    for batch in range(2):
        subjects = [f"{batch}.{number}" for number in range(_SUBJECTS_A_BATCH)]
        given = enrol([e.arrival(subject, group="x") for subject in subjects])
        treatments = {each["subject"]: each["treatment"] for each in given}
        outcomes = [
            e.outcome(subject, means[treatments[subject]] + number % 7 / 50)
            for number, subject in enumerate(subjects)
        ]
        send([*outcomes, e.boundary(f"batch {batch}")])


def _run_batches_by_http(server, name):
    def post(route, body):
        status, answer = _call(server, "POST", f"/v1/experiments/{name}/{route}", body)
        assert status == 200, answer
        return answer

    def send(events):
        *outcomes, boundary = events
        post("outcomes", outcomes)
        post("control", boundary)

    _run_batches(lambda arrivals: [post("arrivals", each) for each in arrivals], send)


def _answers(label, server, name):
    """Call each route of the API, in ways that bring out every field of its answers."""
    api, flags = f"/v1/experiments/{name}", "/ofrep/v1/evaluate/flags"
    tester = e.arrival("tester") | {"forced": "b"}
    context = {"context": {"targetingKey": "tester", "group": "x"}}
    calls = [
        ("POST", f"{api}/arrivals", e.arrival("new", group="y")),
        ("POST", f"{api}/arrivals", tester),
        ("POST", f"{api}/arrivals", e.arrival("stray", group="q")),
        ("POST", f"{api}/outcomes", e.outcome("new", 7)),
        ("POST", f"{api}/outcomes", [e.correction("0.1", "fix", 0.5), e.exclude("0.2")]),
        ("POST", f"{api}/control", e.withdraw("w", "b") | {"reason": "out of stock"}),
        ("POST", f"{api}/arrivals", tester),
        ("GET", f"{api}/assignment?subject=tester", None),
        ("GET", f"{api}/assignment?subject=nobody", None),
        ("POST", f"{flags}/{name}", context),
        ("POST", f"{flags}/{name}", {"context": {}}),
        ("POST", flags, context),
        ("POST", f"{api}/control", e.reinstate("i", "b")),
        ("GET", f"{api}/status", None),
        ("GET", f"{api}/results", None),
        ("GET", "/v1/experiments", None),
    ]
    if _takes_shared_outcomes(server):
        calls += [
            ("POST", "/v1/outcomes", e.outcome("tester", 1)),
            ("POST", "/v1/outcomes", [e.outcome("stranger", 1), {"value": 1}]),
            ("POST", f"{api}/control", e.pause("p", by="Dr A")),
            ("POST", f"{flags}/{name}", {"context": {"targetingKey": "during the pause"}}),
            ("POST", f"{api}/control", e.resume("r")),
        ]
    for method, path, body in calls:
        status, answer = _call(server, method, path, body)
        route = f"{label} {method} {path.partition('?')[0].replace(name, 'NAME')} {status}"
        yield route
        yield from paths(route, answer)


def _takes_shared_outcomes(server):
    """Releases before format 3 have neither that route nor the others that came with it."""
    return "/v1/outcomes" in _call(server, "GET", "/openapi.json", None)[1]["paths"]


def _openapi(server):
    _, document = _call(server, "GET", "/openapi.json", None)
    for path, operations in document["paths"].items():
        yield from (f"openapi {path} takes {p['name']}" for p in operations.pop("parameters", ()))
        for method, operation in operations.items():
            line = f"openapi {method} {path} {operation['operationId']}"
            yield from (f"{line} {status}" for status in operation["responses"])
            yield from (f"{line} takes {each['name']}" for each in operation.get("parameters", ()))
    for name, schema in document["components"]["schemas"].items():
        yield f"openapi schema {name}"
        yield from (f"openapi schema {name}.{field}" for field in schema.get("properties", ()))


def _call(server, method, path, body):
    """The status and the JSON of an answer. A 503 asks for the same request again."""
    address = re.search(r"http://(127\.0\.0\.1:\d+)", server.log)[1]

    def answer():
        with closing(HTTPConnection(address, timeout=90)) as connection:
            connection.request(method, path, None if body is None else json.dumps(body))
            response = connection.getresponse()
            if response.status == 503:
                return None
            return response.status, json.load(response)

    return eventually(answer, f"an answer from {path}")


def _pages(label, process, routes):
    for route in routes:
        code, text = process.page(route)
        yield f"{label} {route} {code}"
        if route.endswith("/state"):
            # The keys of `warnings` are those in force, which come and go. The metrics list all.
            state = json.loads(text)
            state["warnings"].clear()
            yield from paths(f"{label} {route}", state)
        for metric, labels in re.findall(r"^(stream_alloc_\w+)(\{.*\})?", text, re.M):
            if 'status="503"' not in labels:  # only a slow start gives these
                yield f"{label} metric {metric}{labels}"


def _wait_for_a_comparison(process, route):
    """The overall comparison fills in some time after the boundary."""

    def has_one():
        rows = json.loads(process.page(route)[1] or "{}").get("overall", {}).get("rows", ())
        return any(row["difference"] is not None and row["interval"] for row in rows)

    eventually(has_one, "a row with a difference and an interval")


def _wait_for_metrics(process, route, *signs):
    signs = ("last_boundary_age", "last_outcome_age", *signs)

    def shows_them():
        metrics = process.page(route)[1]
        return all(sign in metrics for sign in signs)

    eventually(shows_them, f"the metrics {signs}")
