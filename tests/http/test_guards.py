"""Tokens, other origins, and the limits."""

import base64
import json
import logging
import socket
from contextlib import ExitStack

import pytest

from stream_alloc import UserError
from stream_alloc.http.access import Access
from stream_alloc.http.folder import FolderBackend
from stream_alloc.http.limits import Limits
from tests.http.servers import TOKENS, WITH_TOKENS
from tests.support import events as e
from tests.support.site import eventually

ARRIVAL = e.arrival("s", group="x")
FLAG = ("/ofrep/v1/evaluate/flags/trial", {"context": {"targetingKey": "s", "group": "x"}})
POSTS = {
    "enrolment": ("arrivals", ARRIVAL),
    "outcomes": ("outcomes", e.outcome("s", 1)),
    "operator": ("control", e.withdraw("w", "a")),
}
HEAD = "POST /v1/experiments/trial/arrivals HTTP/1.1\r\nHost: localhost\r\n"


def password(role):
    return "Basic " + base64.b64encode(f"anyone:{TOKENS[role]}".encode()).decode()


def raw(server, text=""):
    connection = socket.create_connection(("127.0.0.1", server.url.rpartition(":")[2]), 60)
    connection.sendall(text.encode())
    return connection


def test_each_route_takes_its_own_roles_token_and_no_other(serve):
    server = serve(tokens=WITH_TOKENS)
    calls = [(role, "POST", *call) for role, call in [*POSTS.items(), ("enrolment", FLAG)]]
    calls += [("enrolment", "GET", "assignment?subject=s", None)]
    reads = ("status", "results", "/metrics", "/monitor/trial/", "/monitor/trial/state")
    for needed, *call in calls + [("monitor", "GET", path, None) for path in reads]:
        for wrong in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": "Bearer é"}):
            answer = server.call(*call, **wrong)
            assert answer.status == 401 and answer.headers["WWW-Authenticate"]
        for role in TOKENS:
            assert server.call(*call, role).status == (200 if role == needed else 403)
    for path in ("/", "/healthz", "/readyz", "/openapi.json"):
        status, body, _ = server.get(path)
        assert status == 200 and "trial" not in json.dumps(body)
    assert (
        server.get("/v1/experiments").status == server.get("/v1/experiments/x/status").status == 401
    )
    assert server.post(*FLAG, X_API_Key=TOKENS["enrolment"]).status == 200
    assert server.get("/monitor/trial/", Authorization=password("monitor")).status == 200
    assert server.post("arrivals", ARRIVAL, Authorization=password("enrolment")).status == 401


def test_one_token_closes_the_other_roles(serve):
    server = serve(tokens={"STREAM_ALLOC_MONITOR_TOKEN": TOKENS["monitor"]})
    assert server.post("arrivals", ARRIVAL).status == 401
    assert server.post("arrivals", ARRIVAL, Authorization="Bearer ").status == 401
    assert server.post("arrivals", ARRIVAL, "monitor").status == 403


@pytest.mark.parametrize(
    ("host", "tokens", "cause"),
    [
        ("0.0.0.0", {}, "needs a token"),
        ("", {"STREAM_ALLOC_OPERATOR_TOKEN": " "}, "needs a token"),
        ("127.0.0.1", {"STREAM_ALLOC_OPERATOR_TOKEN": "short"}, "at least 16"),
        ("127.0.0.1", dict.fromkeys(WITH_TOKENS, "one token for them all"), "the same token"),
    ],
)
def test_unsafe_tokens_are_refused(host, tokens, cause):
    with pytest.raises(UserError, match=cause):
        Access(host, tokens)


def test_no_route_takes_another_roles_events(serve):
    server = serve(tokens=WITH_TOKENS)
    for role, (path, _) in POSTS.items():
        for event in (event for other, (_, event) in POSTS.items() if other != role):
            for sent in (event, {"payload": event}, [event]):
                assert server.post(path, sent, role).status == 422
    assert server.get("status", "monitor").body == []
    assert server.post("control", e.withdraw("w", "a"), "operator").body["state"] == "done"


@pytest.mark.parametrize("edition", [1, 2])
def test_only_the_monitors_token_is_told_a_result(serve, edition):
    server, told = (
        serve(edition, tokens=WITH_TOKENS, outcome={"range": [0, 5000], "deadline": 3}),
        [],
    )
    server.post("outcomes", [e.outcome("s", 4321), e.outcome("t", 94321)], "outcomes")
    told.append(server.post("outcomes", e.outcome("s", 7), "outcomes"))
    server.post("outcomes", e.outcome("old", 4321), "outcomes")
    for subject in ("s", "t", "old"):
        told.append(server.post("arrivals", e.arrival(subject, group="x"), "enrolment"))
        told.append(server.get(f"assignment?subject={subject}", "enrolment"))
        told.append(server.post("outcomes", e.outcome(subject, 8), "outcomes"))
        told.append(server.post("control", e.boundary(subject), "operator"))
    told += [server.post(*FLAG, "enrolment"), server.get("/v1/experiments", "enrolment")]
    text = json.dumps([each.body for each in told])
    assert "conflicting_outcome" in text and '"assignment"' in text
    for word in ("4321", "probability", "welfare", "recommended", "mean"):
        assert word not in text


def test_a_sum_beyond_the_range_is_not_quoted(serve):
    server = serve(tokens=WITH_TOKENS, outcome={"range": [0, 5000], "combine": "sum"})
    server.post("arrivals", ARRIVAL, "enrolment")
    answers = server.post("outcomes", [e.outcome("s", 4321, id=n) for n in (1, 2)], "outcomes").body
    assert answers[1]["warnings"] and "8642" not in json.dumps(answers)


def test_a_blind_server_shows_results_to_nobody(serve):
    server = serve(blind=True)
    assert "probability" not in server.post("arrivals", ARRIVAL).body
    assert server.get("status").status == server.get("results").status == 403
    assert server.get("/monitor/trial/state").body["blind"]


def test_another_origin_can_send_nothing(serve):
    server = serve()
    for call in (*POSTS.values(), FLAG):
        for headers in (
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "null"},
            {"Sec_Fetch_Site": "same-site"},
            {"Host": "rebound.test", "Origin": "http://rebound.test"},
        ):
            assert server.post(*call, **headers).status == 403
        assert server.post(*call, Content_Type="text/plain").status == 415
    preflight = server.call("OPTIONS", "arrivals", Origin="http://127.0.0.1:1")
    assert preflight.status == 405 and "Access-Control-Allow-Origin" not in preflight.headers
    assert server.get("status", Host="rebound.test").status == 403
    assert server.get("status").body == []
    assert server.post("arrivals", ARRIVAL, Origin=server.url).status == 200


def test_bodies_and_lists_past_their_limits_are_refused_whole(serve):
    server, large = serve(), e.outcome("s", 1, note="x" * 70_000)
    for path, body in (
        ("arrivals", ARRIVAL | {"note": "x" * 70_000}),
        ("arrivals", iter([b" " * 40_000] * 2)),  # chunked
        ("outcomes", large),
        ("outcomes", [large] * 16),
        ("outcomes", [e.outcome("s", 1)] * 1001),
    ):
        assert server.post(path, body).status == 413
    assert server.post("outcomes", e.outcome("s", 1)).body["state"] == "waiting"
    assert "65,536 bytes" in server.post("outcomes", [large]).body[0]["message"]
    assert server.post("outcomes", "[" * 100_000).status == 400
    assert server.post("arrivals", "{}", Content_Encoding="gzip").status == 415
    with raw(server, f"{HEAD}Content-Length: {10**12}\r\n\r\n") as unsent:
        assert b" 413 " in unsent.recv(100)


def test_a_client_that_waits_for_leave_to_send_gets_it(serve):
    body = json.dumps(ARRIVAL)
    with raw(serve(), f"{HEAD}Expect: 100-continue\r\nContent-Length: {len(body)}\r\n\r\n") as call:
        assert b" 100 " in call.recv(100)
        call.sendall(body.encode())
        assert b" 200 " in call.recv(100)


def test_silent_connections_and_unfinished_requests_are_ended(serve):
    server = serve(limits=Limits(idle_seconds=600, body_seconds=2))
    with raw(server) as silent, raw(server, HEAD) as half:
        with raw(server, f"{HEAD}Content-Length: 9\r\n\r\n{{") as slow:
            assert b" 408 " in slow.recv(100)
        assert silent.recv(100) == half.recv(100) == b""


def test_a_connection_is_ended_once_it_is_idle(serve):
    server = serve(limits=Limits(idle_seconds=2, body_seconds=600))
    with raw(server, "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n") as idle:
        assert b"".join(iter(lambda: idle.recv(1000), b"")).endswith(b"ok\n")


def test_a_full_server_says_so_and_recovers(serve):
    server = serve(limits=Limits(connections=5, waiting_requests=2, body_seconds=120))
    with ExitStack() as held:
        for _ in range(2):
            held.enter_context(raw(server, f"{HEAD}Content-Length: 9\r\n\r\n"))
        eventually(lambda: "waiting_requests 2" in server.get("/metrics").body)
        busy = eventually(lambda: (a := server.post("arrivals", ARRIVAL)).status != 503 and a)
        assert (busy.status, busy.headers["Retry-After"]) == (429, "1")

        def one_more():
            held.enter_context(raw(server))
            return (answer := server.get("/healthz")).status == 503 and answer

        assert eventually(one_more).headers["Retry-After"] == "1"
    eventually(lambda: server.post("arrivals", ARRIVAL).status == 200)


def test_a_fault_is_logged_without_the_request(serve, monkeypatch, caplog):
    async def fail(_, body):
        raise ValueError(body)

    monkeypatch.setattr(FolderBackend, "enrol", fail)
    with caplog.at_level(logging.INFO, "stream_alloc"):
        answer = serve().post("arrivals", e.arrival("s", diagnosis="confidential"))
    assert answer.status == 500 and "ValueError" in caplog.text
    assert "confidential" not in caplog.text + json.dumps(answer.body)
