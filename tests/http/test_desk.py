"""The routes behind the enrolment page: races, roles, blinding and bad input."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from stream_alloc import Engine
from stream_alloc.http.folder import FolderBackend
from stream_alloc.http.lookalikes import other_spellings
from tests.http.desks import overtaken
from tests.http.servers import WITH_TOKENS
from tests.support import events as e

ROLES = {
    "enrolment": ("enrolment-form", "check", "enrol", "look-up"),
    "outcomes": ("outcome-form", "report"),
}


def form(server, kind="enrolment", role=None):
    return server.get(f"/desk/trial/{kind}-form", role).body


def confirmation(server, subject, ticket="t", role=None):
    shown = form(server, role=role)
    event = {"subject": subject, "covariates": {"group": "x"}, "ticket": ticket}
    if not shown["is_basic"]:
        event["allowed"] = shown["treatments"]
    return {"version": shown["version"], "event": event}


@pytest.mark.parametrize("edition", [1, 2])
def test_one_of_many_who_confirm_an_id_at_once_enrols_it(serve, edition):
    server = serve(edition)
    requests = [confirmation(server, "s", f"ticket {number}") for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda each: server.post("/desk/trial/enrol", each), requests))
    refusals = [each.body for each in answers if each.status != 200]
    assert refusals == [{"reason": "taken", "differences": []}] * 7


def test_without_tickets_an_arrival_that_is_overtaken_is_known_by_its_group(serve):
    server = serve(1)
    with overtaken(FolderBackend, e.arrival("s", group="y")):
        refusal = server.post("/desk/trial/enrol", confirmation(server, "s")).body
    assert refusal == {"reason": "taken", "differences": [["group=y", "group=x"]]}


def test_a_treatment_that_is_added_after_the_check_cannot_be_given(serve):
    server = serve(treatments=["a", "b"])
    amendment = e.amend("v2", e.definition(edition=2, covariates=e.GROUPS))
    with overtaken(FolderBackend, amendment, e.withdraw("w1", "a"), e.withdraw("w2", "b")):
        refusal = server.post("/desk/trial/enrol", confirmation(server, "s")).body
    assert refusal == {"reason": "no_treatment_allowed"}


def test_listing_every_treatment_changes_no_draw(serve):
    server, subjects = serve(), [f"subject {number}" for number in range(30)]
    given = [server.post("/desk/trial/enrol", confirmation(server, each)).body for each in subjects]
    engine = Engine(server.experiment, e.SECRET)
    expected = e.handle_all(engine, [e.arrival(each, group="x") for each in subjects])
    assert [each["treatment"] for each in given] == [each["treatment"] for each in expected]
    assert server.get("status").body == engine.status()


def test_each_role_has_its_own_routes_and_sees_nothing_that_unblinds(serve):
    server = serve(treatments=["aspirin", "botox", "codeine"], tokens=WITH_TOKENS)
    for role, other in (("enrolment", "outcomes"), ("outcomes", "enrolment")):
        for route in ROLES[role]:
            method = "GET" if route.endswith("form") else "POST"
            statuses = [
                server.call(method, f"/desk/trial/{route}", None, r)[0] for r in (None, other)
            ]
            assert statuses == [401, 403]

    request = confirmation(server, "s", role="enrolment")
    given = server.post("/desk/trial/enrol", request, "enrolment").body
    assert given.keys() == {"subject", "treatment", "bin", "give", "ticket"}

    shown = form(server, "outcome", "outcomes")
    server.post("control", e.withdraw("w", "codeine") | {"reason": "losing"}, "operator")
    server.post("control", e.ship("v", "botox"), "operator")
    shipped = form(server, role="enrolment")
    server.post("control", e.ship("v2", "aspirin"), "operator")
    assert form(server, role="enrolment") == shipped and "losing" not in json.dumps(shipped)
    assert form(server, "outcome", "outcomes") == shown and "botox" not in json.dumps(shown)

    def report(id, value):
        event = e.outcome("s", value, id=id)
        request = {"version": shown["version"], "event": event}
        return server.post("/desk/trial/report", request, "outcomes").body

    assert report("first", 0.5) == {"state": "done", "notes": []}
    assert report("second", 0.25) == {"reason": "conflicting_outcome"}


def test_a_report_that_is_stale_or_malformed_is_refused_and_not_kept(serve):
    server = serve()
    server.post("arrivals", e.arrival("s", group="x"))
    version = form(server, "outcome")["version"]
    for body in ("{", [], {"version": version, "event": e.correction("s", "c", 1, reason="  ")}):
        assert server.post("/desk/trial/report", body).status == 400
    table = e.definition(edition=2, covariates=e.GROUPS, outcome={"unit": "kg"})
    server.post("control", e.amend("v2", table))
    stale = {"version": version, "event": e.outcome("s", 1, id="o")}
    assert server.post("/desk/trial/report", stale).body == {"reason": "changed"}
    assert server.post("outcomes", e.outcome("s", 0)).body["state"] == "done"


@pytest.mark.parametrize("typed", ["p-001", "P001", "p 1", "P\u20130001", "\uff30_001", "P - 001"])
def test_an_id_is_like_one_with_other_capitals_separators_or_zeros(typed):
    spellings = other_spellings(typed)
    assert "P-001" in spellings and typed not in spellings and len(spellings) < 200
