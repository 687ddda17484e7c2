"""The gateway, in front of a real worker."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from deploy.local import KafkaServer
from stream_alloc.errors import Refusal
from stream_alloc.http.limits import Limits
from stream_alloc.record.address import RecordAddress
from tests.http.kills import DESIGN, kill_the_worker
from tests.http.servers import on_kafka, serving
from tests.support import events as e
from tests.support.site import Site, eventually


def test_two_gateways_give_one_answer_to_every_route(new_site):
    site = new_site(edition=2, covariates=e.GROUPS)
    site.start().ready()
    with serving(on_kafka(site, e.SECRET)) as one, serving(on_kafka(site)) as other:
        arrivals = [e.arrival(" é ", group="x"), {"payload": e.arrival("e\u0301", group="y")}]
        with ThreadPoolExecutor() as pool:
            first, second = pool.map(
                lambda s, a: s.post("arrivals", a).body, (one, other), arrivals
            )
        assert first == second and first["subject"] == "é"
        for bad in ("{", e.arrival("t", group="q"), e.outcome("é", 1)):
            assert one.post("arrivals", bad).body["reason"] == "invalid_event"

        reports = [e.outcome("é", 1), e.correction("é", "c", 0.25), e.outcome("u", "high")]
        status, answers, _ = one.post("outcomes", reports)
        assert (status, [each.get("state") for each in answers]) == (422, ["sent", "sent", None])
        eventually(lambda: answers[2] in site.events("rejected"), "the worker's same rejection")
        assert one.post("control", e.boundary("b")).body["state"] == "sent"
        site.status_when(lambda found: e.totals(found)["counted"])
        [status] = other.get("status").body
        assert status["treatments"][first["treatment"]]["mean"] == 0.25
        assert (
            one.get("results").body["flow"]["assigned"] == 1 and other.get("results").status == 409
        )

        withdrawal = e.withdraw("w", first["treatment"])
        assert one.post("control", withdrawal).body == other.post("control", withdrawal).body
        assert one.post("control", e.restart("w")).body["reason"] == "conflicting_control"
        for again in (other.post("arrivals", arrivals[0]), other.get("assignment?subject=%C3%A9")):
            assert [each["kind"] for each in again.body["warnings"]] == ["treatment_withdrawn"]
        assert other.get("assignment?subject=nobody").status == 404

        levels = {"group": {"levels": [*"xyzq"]}}
        table = e.definition(name=site.name, edition=2, covariates=levels)
        assert one.post("control", e.amend("v2", table)).body["state"] == "done"
        assert other.post("arrivals", e.arrival("t", group="q")).body["bin"] == "group=q"
        eventually(lambda: "'q'" in str(other.get("/v1/experiments").body), "the new level")


def test_killing_the_worker_of_edition_1_changes_no_answer(new_site):
    assert "none changed" in kill_the_worker(new_site(edition=1, **DESIGN), kills=1)


def test_a_gateway_refuses_a_file_that_is_not_the_logs(new_site):
    site = new_site(edition=2).create_topics()
    with serving(RecordAddress(e.experiment(name=site.name), site.broker, None, None)) as server:
        eventually(server.jobs[0].done)
        with pytest.raises(Refusal, match="began in edition 2"):
            server.jobs[0].result()


def test_with_no_worker_or_no_broker_the_answer_is_503_until_they_are_back(tmp_path):
    with KafkaServer(tmp_path / "kafka") as kafka, Site(kafka.address, tmp_path, edition=2) as site:
        site.create_topics("--partitions", 1)
        with serving(on_kafka(site), limits=Limits(answer_seconds=3)) as server:
            refusals = [server.ready().post("arrivals", e.arrival("s"))]
            kafka.kill()
            refusals.append(server.post("outcomes", e.outcome("s", 1)))
            eventually(lambda: server.get("/readyz").status == 503)
            flag = (f"/ofrep/v1/evaluate/flags/{site.name}", {"context": {"targetingKey": "s"}})
            refusals += [
                server.post(*flag),
                server.post("control", e.boundary(1)),
                server.get("status"),
            ]
            assert {(each.status, each.headers["Retry-After"]) for each in refusals} == {(503, "1")}
            assert server.get("/healthz").status == 200
            kafka.start()
            site.start()
            eventually(lambda: server.post("arrivals", e.arrival("s")).status == 200, patience=240)
