"""The routes, over a state folder."""

import asyncio
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from stream_alloc import Engine, UserError
from stream_alloc.http.reading import Reader
from stream_alloc.stores.rocksdb import RocksStore
from stream_alloc.worker.clock import BatchClock
from tests.http.servers import in_folder, serving
from tests.support import events as e
from tests.support.site import eventually

both_editions = pytest.mark.parametrize("edition", [1, 2])


def assigned(server):
    return e.totals(server.get("status").body)["assigned"]


@both_editions
def test_a_messy_stream_gives_what_the_engine_gives(serve, edition):
    server = serve(edition)
    engine = Engine(server.experiment, e.SECRET)
    for event in e.messy_stream(3, 200):
        outputs, answer = engine.handle(event), server.post(e.topic_of(event), event)
        if answer.status == 422:
            assert answer.body["reason"] in e.reasons(outputs)
        elif event["type"] == "arrival":
            assert answer.status == 200 and answer.body.items() >= outputs[0].items()
        else:
            assert answer.status == 200 and answer.body["type"] == "receipt"
            assert "invalid_event" not in e.reasons(outputs)
    assert server.get("status").body == engine.status()
    assert server.get("results").body == json.loads(json.dumps(engine.results()))


def test_an_arrival_with_no_type_that_is_turned_away_is_counted_in_the_results(serve):
    server = serve()
    assert server.post("arrivals", {"subject": "s", "covariates": {"group": "x"}}).status == 200
    assert (
        "unknown level"
        in server.post("arrivals", {"subject": "t", "covariates": {"group": "q"}}).body["message"]
    )
    assert server.get("results?confidence=0.9").body["flow"]["rejected"] == 1
    assert server.get("results?season=2").status == 409
    assert server.get("results?confidence=nan").status == 400


@both_editions
def test_looking_up_never_enrols_and_tells_of_a_withdrawal(serve, edition):
    server = serve(edition)
    server.post("outcomes", e.outcome("a/b ü", 1))
    assert server.get("assignment?subject=a%2Fb+%C3%BC").status == 404 and not assigned(server)
    given = server.post("arrivals", e.arrival("a/b ü", group="x")).body
    assert server.get("assignment?subject=a%2Fb+%C3%BC").body == given
    server.post("control", e.withdraw("w", given["treatment"]))
    for again in (
        server.get("assignment?subject=a%2Fb+%C3%BC").body,
        server.post("arrivals", e.arrival("a/b ü", group="y")).body,
    ):
        assert [each["kind"] for each in again.pop("warnings")] == ["treatment_withdrawn"]
        fallback = None if given["treatment"] == "a" else "a"
        assert again == given | {"give": fallback, "give_reason": "withdrawn"}


def test_a_returning_subject_is_warned_of_a_treatment_that_is_not_allowed_now(serve):
    server = serve()
    server.post("arrivals", e.arrival("s", group="x") | {"allowed": ["a"]})
    again = server.post("arrivals", e.arrival("s", group="x") | {"allowed": ["b"]}).body
    assert (again["treatment"], again["warnings"][0]["kind"]) == ("a", "treatment_not_allowed")


def test_edition_1_refuses_terms_that_it_would_ignore(serve):
    server = serve(1)
    answer = server.post("arrivals", e.arrival("s", group="x") | {"allowed": ["a"]})
    assert answer.status == 422 and "edition = 2" in answer.body["message"] and not assigned(server)


def test_each_report_in_a_list_is_answered_in_its_place(serve):
    server = serve()
    for subject in "st":
        server.post("arrivals", e.arrival(subject, group="x"))
    reports = [e.outcome("s", 1), e.outcome("s", 1), e.outcome("s", 0), e.outcome("t", 9)]
    reports += [e.outcome("nobody", 1), e.correction("s", "c", 0), e.exclude("t"), 7]
    status, answers, _ = server.post("outcomes", reports)
    assert status == 422
    assert [each.get("state") or each["reason"] for each in answers] == [
        *("done", "repeat", "conflicting_outcome", "done"),
        *("waiting", "done", "done", "invalid_event"),
    ]
    assert answers[3]["warnings"][0]["kind"] == "value_clipped"
    assert server.post("outcomes", reports[:2]).status == server.post("outcomes", []).status == 200
    assert server.post("outcomes", '[{"subject": "s", "value": NaN}]').status == 400


@both_editions
def test_a_control_event_may_be_repeated_and_a_refusal_stays_one(serve, edition):
    server = serve(edition)
    answers = [server.post("control", e.boundary(1)).body for _ in range(2)]
    assert [(each["state"], each["batch"]) for each in answers] == [("done", 2), ("repeat", 2)]
    assert [server.post("control", e.withdraw(n, n)).status for n in "abcc"] == [200, 200, 422, 422]


def test_a_model_that_does_nothing_is_not_said_to_be_done(serve):
    server = serve(allocation={"method": "pooled"})
    server.post("control", e.boundary(1))
    model = e.model(1, [[0, 5, 9]] * 3)
    assert [server.post("control", model).body["state"] for _ in range(2)] == ["done", "repeat"]


def test_the_clock_closes_batches_from_an_amendment_until_the_results_are_final(serve, monkeypatch):
    periods, begin = [], BatchClock.__init__

    def noted(clock, period, is_used):
        periods.append(period)
        begin(clock, period, is_used)

    monkeypatch.setattr(BatchClock, "__init__", noted)
    server = serve()
    server.post("arrivals", e.arrival("s", group="x"))
    table = e.definition(edition=2, covariates=e.GROUPS, batches={"every": "1s"})
    large = json.dumps(e.amend("v2", table)) + " " * 100_000  # more than any other event may have
    assert server.post("control", large).status == 200
    eventually(lambda: e.totals(server.get("status").body)["missing"], "the deadline to pass")
    [period] = periods
    assert period() == 1 and server.post("control", e.finish("end")).status == 200
    eventually(lambda: period() is None, "the clock to stop")


def test_many_at_once_share_writes_and_one_subject_gets_one_treatment(serve, monkeypatch):
    server, writes, put = serve(), [], RocksStore.put
    are_sent = threading.Semaphore(0)

    def slow_put(store, *arguments):
        for _ in range(0 if writes else 32):
            are_sent.acquire(timeout=60)
        writes.append(store.durable)
        put(store, *arguments)

    def enrol(number):
        with server.connect() as connection:
            body = json.dumps(e.arrival(number % 8, group="x")).encode()
            connection.request("POST", "/v1/experiments/trial/arrivals", body)
            are_sent.release()
            return json.load(connection.getresponse())

    monkeypatch.setattr(RocksStore, "put", slow_put)
    with ThreadPoolExecutor(32) as pool:
        assert len(e.by_id(pool.map(enrol, range(32)))) == assigned(server) == 8
    assert all(writes) and len(writes) < 16


def test_after_a_failed_write_nothing_is_answered_from_memory(tmp_path, monkeypatch):
    def full(*_):
        raise Exception("No space left on device")

    source = in_folder(e.experiment(edition=2), tmp_path)
    with serving(source) as server, monkeypatch.context() as patch:
        kept = server.post("arrivals", e.arrival("kept")).body
        patch.setattr(RocksStore, "put", full)
        assert server.post("arrivals", e.arrival("lost")).status == 503
        patch.undo()
        assert server.post("arrivals", e.arrival("lost")).status == 503
        for path in ("assignment?subject=lost", "status", "/readyz"):
            assert server.get(path).status == 503
        eventually(server.jobs[0].done)  # which ends the real process
        with pytest.raises(UserError, match="No space left"):
            server.jobs[0].result()
    with serving(source) as server:
        assert server.get("assignment?subject=kept").body == kept and assigned(server) == 1


def test_slow_results_hold_up_no_enrolment_and_too_many_are_refused(serve, monkeypatch, tmp_path):
    gate = tmp_path / "gate"

    async def slow(reader, question):
        while not gate.exists():
            await asyncio.sleep(0.01)
        return b"{}"

    monkeypatch.setattr(Reader, "_run", slow)
    server = serve()
    with ThreadPoolExecutor(9) as pool:
        asked = [pool.submit(server.get, "results") for _ in range(9)]
        eventually(lambda: any(each.done() for each in asked))
        assert server.post("arrivals", e.arrival("s", group="x")).status == 200
        gate.touch()
    assert sorted(each.result().status for each in asked) == [200] * 8 + [429]


def test_a_dropped_read_is_cancelled_and_frees_its_place(serve, monkeypatch):
    running = []

    async def endless(reader, query):
        if query.confidence == 0.5:
            return b"{}"
        running.append(query)
        try:
            await asyncio.Event().wait()
        finally:
            running.remove(query)

    monkeypatch.setattr(Reader, "_run", endless)
    server = serve()
    with ExitStack() as callers:
        for _ in range(8):
            callers.enter_context(server.connect()).request("GET", "/v1/experiments/trial/results")
        eventually(lambda: len(running) == 8)
        assert server.get("results?confidence=0.5").status == 429
    eventually(lambda: not running)
    assert server.get("results?confidence=0.5").status == 200


def test_the_monitor_shows_the_history_and_follows_what_comes(tmp_path):
    source = in_folder(e.experiment(edition=2), tmp_path)
    with Engine(source.experiment, e.SECRET, tmp_path) as engine:
        e.handle_all(engine, [e.arrival("s"), e.arrival(""), e.boundary(1)])
    with serving(source) as server:
        server.post("arrivals", e.arrival("t"))
        server.post("control", e.withdraw("w", "a"))
        eventually(lambda: server.get("/monitor/trial/state").body["totals"]["assigned"] == 2)
        shown = server.get("/monitor/trial/state").body
        assert shown["rejections"] == {"invalid_event": 1} and not shown["warnings"]
        assert server.get("/monitor/trial").headers["Location"] == "trial/"
        assert "static/page.js" in server.get("/monitor/trial/").body
        counted = 'requests_total{experiment="trial",route="arrivals",status="200"} 1.0'
        assert counted in server.get("/metrics").body


def test_a_cloud_event_in_binary_mode_has_its_attributes_in_headers(serve):
    server = serve(outcome={"range": [0, 500], "combine": "sum"})

    def send(route, data, **attributes):
        headers = {f"ce_{name}": value for name, value in attributes.items()}
        return server.post(route, data, ce_specversion="1.0", ce_subject="zo%C3%AB", **headers)

    given = send("arrivals", {"covariates": {"group": "x"}}, type="com.shop.visit", id="1").body
    assert send("outcomes", {"value": 100}, type="com.shop.order", id="2").status == 200
    assert send("outcomes", {"value": 10}, type="correction", id="3").status == 200
    assert send("control", "", type="boundary", id="4").status == 200
    assert send("control", "", type="boundary", id="5").status == 200
    [status] = server.get("status").body
    assert (given["subject"], status["treatments"][given["treatment"]]["mean"]) == ("zoë", 10)
