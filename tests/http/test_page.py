"""The enrolment page at a clinic's desk. The tests share one server, and each has its own ids."""

import copy
import json
import threading
from contextlib import closing
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from stream_alloc.http.access import Access
from stream_alloc.http.folder import FolderBackend
from stream_alloc.http.gateway import GatewayBackend
from stream_alloc.log import export
from stream_alloc.log.following import LogFollower
from stream_alloc.record import watching
from tests.http import servers
from tests.http.desks import Phone, impatient, overtaken
from tests.http.servers import (
    PATIENT,
    TOKENS,
    WITH_TOKENS,
    in_folder,
    on_kafka,
    serving,
    serving_files,
)
from tests.support import events as e
from tests.support.browser import chromium
from tests.support.site import eventually, write_experiment

MARKUP = "<img src=x onerror=alert(1)>"
DRUGS = ["usual care", "drug a", "drug b"]
AGE = {"range": [18, 110], "cuts": [65]}
CLINIC = {
    "edition": 2,
    "treatments": DRUGS,
    "outcome": {"label": "Pressure", "unit": "mmHg", "range": [10, 220]},
    "covariates": {"age": AGE, "site": {"levels": ["Leeds", "York"], "allow_other": True}},
}
LEEDS = {"age": 70, "site": "Leeds"}
VISITS = {
    "edition": 2,
    "outcome": {"name": "cost", "range": [0, 200], "combine": "sum", "baseline": "before"},
    "outcomes": {
        "pain": {"range": [0, 10], "window": ["3d", "4d"], "missing": "ignore"},
        "visits": {"of": "cost", "combine": "count", "range": [0, 20], "missing": 0},
        "each": {"ratio": ["cost", "visits"]},
    },
}
DESIGNS = {
    "clinic": CLINIC,
    "visits": VISITS,
    "ramp": {"edition": 2, "enrolment": {"traffic": 1e-9}},
    "old": {"edition": 1},
    "changing": CLINIC,
    "ending": {"edition": 2},
}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def phone(browser):
    return Phone(browser)


@pytest.fixture
def visit(phone):
    yield phone.visit
    phone.put_down()


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """Gives a caller for the experiment of that name."""
    top = tmp_path_factory.mktemp("desk")
    records = {n: in_folder(e.experiment(name=n, **each), top / n) for n, each in DESIGNS.items()}
    with serving(*records.values()) as server:

        def caller(name):
            found = copy.copy(server)
            found.name, found.address = name, records[name]
            return found

        yield caller


@pytest.fixture
def clinic(served):
    return served("clinic")


def send(server, *events):
    for event in events:
        answer = server.post(e.topic_of(event), event)
        assert answer.status == 200, answer.body
    return answer.body


def assignment(server, subject):
    status, body, _ = server.get(f"assignment?subject={subject}")
    return body if status == 200 else None


def recorded(server, subject):
    """Read a subject's row of the export."""
    with closing(LogFollower(server.address.open())) as follower:
        log = follower.catch_up()
        row = next(row for row in export.rows(log) if row[0] == subject)
        return dict(zip(export.columns(log), row, strict=True))


@pytest.fixture(params=["folder", "kafka"])
def changing(request, served):
    if request.param == "folder":
        yield served("changing")
        return
    site = request.getfixturevalue("new_site")(**CLINIC).create_topics("--partitions", 2)
    site.start().ready()
    with serving(on_kafka(site), limits=replace(PATIENT, refusal_seconds=90)) as gateway:
        yield gateway.ready()


def test_an_open_page_follows_amendments_a_withdrawal_a_pause_and_the_finish(changing, visit):
    server, desk = changing, visit(changing)
    table = e.definition(name=server.name, **copy.deepcopy(CLINIC))

    # Another server enrols the id, with the same details, once this one has found it free.
    rival = e.arrival("H-0", **LEEDS) | {"ticket": "another desk's"}
    with overtaken(FolderBackend, rival), overtaken(GatewayBackend, rival):
        desk.enrol("H-0", **LEEDS).shows("This id is taken").press("Go back")

    # A new site comes between the check and the confirmation, and the page has not heard of it.
    desk.fill(Subject="H-1", age=70, site="Another").press("Continue")
    table["covariates"]["site"]["levels"].append("Hull")
    send(server, e.amend("hull", table))
    desk.press("Confirm and enrol").shows("Enrol a subject").says("Nothing was recorded")
    desk.says("You can now choose “Hull” for “Site”")
    assert assignment(server, "H-1") is None
    desk.press("Continue").says("Choose one.")
    desk.fill(site="Hull").press("Continue")

    # The page hears of a new treatment and a new covariate by itself.
    table["treatments"].append("drug c")
    table["covariates"]["smoker"] = {"levels": ["yes", "no"]}
    send(server, e.amend("more", table, restart=True))
    desk.wait_a_while().shows("Enrol a subject").says("a new treatment, “drug c”")
    desk.fill(smoker="no", drug_c=False, usual_care=False, drug_b=False).press("Continue")
    with desk.losing_answers("enrol"):
        desk.press("Confirm and enrol").says("who may have been enrolled")
    desk.press("Confirm and enrol").shows("Enrolled")
    expect(desk.facts).to_have_text(["drug a", "H-1", "age>=65, site=Hull, smoker=no"])

    send(server, e.withdraw("w", "drug a") | {"reason": "it is losing"})
    desk.wait_a_while().says("Do not give “drug a”").dismiss().reload()
    expect(desk.notices).to_have_text("“drug a” has been withdrawn, and must not be given.")
    expect(desk.page.get_by_label("drug a (withdrawn)")).not_to_be_checked()

    desk.fill(Subject="H-2", age=40, site="York", smoker="no").press("Continue")
    send(server, e.pause("p", reason="it is losing"))
    desk.press("Confirm and enrol").says("not enrolled, because enrolment is paused")
    desk.reload().says("Enrolment is paused")
    assert "losing" not in desk.text()
    send(server, e.resume("r"))
    expect(desk.wait_a_while().notices).not_to_contain_text("paused")

    desk.page.evaluate("scrollTo(0, 1000)")
    send(server, e.finish("end"))
    desk.wait_a_while().says("Enrolment has finished")
    expect(desk.notices).to_be_in_viewport(ratio=1)
    desk.press("Continue").says("not enrolled, because enrolment has finished")
    assert assignment(server, "H-2") is None

    desk.report("H-9", Pressure=199).says("No subject with this id")
    send(server, e.correction("H-1", "fix", 150))
    desk.report("H-1", Pressure=130).says("already has the value 150, which stands")
    desk.report("H-0", Pressure=120).shows("Recorded, but late")  # of the season before
    with impatient():
        desk.report("H-0", Pressure=125, corrects=True, Reason="a slip").says("marked as late")
    send(server, e.exclude("H-1"))
    eventually(lambda: assignment(server, "H-1").get("give_reason") == "excluded")
    desk.look_up("H-1").shows("Excluded")


def test_a_roll_out_does_not_read_as_a_randomisation(served, visit):
    server = served("ending")
    send(server, e.arrival("s") | {"forced": "c"}, e.ship("v1", "b", everyone=True))
    desk = visit(server).says("Randomisation has ended")
    assert "“b”" not in desk.text()
    assert desk.enrol("new").shows("Enrolled, not randomised").treatment() == "b"
    desk.dismiss().look_up("s").says("subjects now switch").says("Do not give “c”")
    expect(desk.facts).to_have_text(["b", "c", "s"])


def test_the_second_to_confirm_an_id_is_told_that_it_is_taken(clinic, visit):
    first = visit(clinic).fill(Subject="T-1", **LEEDS).press("Continue")
    second = visit(clinic, in_new_tab=True).fill(Subject="T-1", age=40, site="Leeds")
    second.press("Continue").shows("Check these details")
    given = first.press("Confirm and enrol").treatment()
    second.press("Confirm and enrol").shows("This id is taken")
    expect(second.facts).to_have_text(["age>=65", "age<65"])
    assert given not in second.text()
    second.press("Go back").fill(age=71).press("Continue").says("in the same group")
    assert second.press("It is the same subject").shows("Already enrolled").treatment() == given


def test_a_returning_subject_is_not_given_what_has_just_been_ruled_out(clinic, visit):
    send(clinic, e.arrival("R-1", **LEEDS) | {"allowed": ["drug a"]})
    desk = visit(clinic).fill(Subject="R-1", **LEEDS)
    desk.page.get_by_text("Rule out a treatment").click()
    desk.fill(drug_a=False).press("Continue", "It is the same subject").says("Do not give “drug a”")


def test_double_taps_neither_confirm_nor_dismiss(clinic, visit):
    desk = visit(clinic).fill(Subject="D-1", **LEEDS)
    # Hold each view in its first moment, however slow this machine is.
    desk.page.evaluate(
        """() => {
          const animate = Element.prototype.animate;
          Element.prototype.animate = function (...given) { animate.apply(this, given).pause() };
        }"""
    )

    def tap(name):
        box = desk.button(name).bounding_box()
        desk.page.touchscreen.tap(box["x"] + 20, box["y"] + 20)
        return desk.idle()

    desk.press("Continue")
    tap("Confirm and enrol").shows("Check these details")
    desk.page.evaluate("document.getAnimations().forEach((each) => each.finish())")
    tap("Confirm and enrol").shows("Enrolled")
    desk.page.evaluate("document.getAnimations().forEach((each) => each.finish())")
    tap("Next subject").shows("Enrolled").says("Tick “I have noted this” first")
    desk.page.go_back()
    assert desk.shows("Enrolled").reload().treatment() == assignment(clinic, "D-1")["treatment"]
    expect(desk.dismiss().reload().field("Subject").first).to_be_empty()


def test_a_lost_answer_is_found_after_a_reload_and_is_never_shown_over_another(clinic, visit):
    desk = visit(clinic)
    with desk.losing_answers("enrol"):
        desk.enrol("L-1", **LEEDS)
        assert desk.reload().treatment() == assignment(clinic, "L-1")["treatment"]
        desk.dismiss().enrol("L-2", **LEEDS)
    desk.press("Go back").fill(Subject="L-3").reload().shows("Enrol a subject")
    desk.says("No answer came for “L-2”")
    expect(desk.look_up("L-2").press("Enrol").notices).to_be_empty()


def test_an_outcome_for_an_id_that_is_not_enrolled_is_not_kept(clinic, visit):
    send(clinic, e.arrival("M-1", **LEEDS))
    desk = visit(clinic).report("M-2", Pressure=199).says("No subject with this id")
    desk.report("m1").says("Did you mean “M-1”?")
    assert send(clinic, e.arrival("M-2", **LEEDS), e.outcome("M-2", 120))["state"] == "done"


def test_a_subject_who_withdrew_consent_is_shown_as_excluded(clinic, visit):
    send(clinic, e.arrival("X-1", **LEEDS) | {"allowed": ["usual care"]}, e.exclude("X-1"))
    desk = visit(clinic).look_up("X-1").shows("Excluded").says("Do not give “usual care”")
    desk.report("X-1", Pressure=120).says("has been excluded")


def test_a_late_value_is_told_of_as_the_record_has_it(clinic, visit):
    send(clinic, e.arrival("Z-1", **LEEDS), e.arrival("Z-2", **LEEDS))
    send(clinic, e.boundary(1), e.boundary(2))
    desk = visit(clinic).report("Z-1", Pressure=130).shows("Recorded, but late")
    desk.says("kept on record, but is not counted")
    assert recorded(clinic, "Z-1").items() >= {"state": "late", "analysed": None}.items()
    desk.report("Z-2", Pressure=140, corrects=True, Reason="found").shows("Recorded, but late")
    desk.says("marked as late")
    assert recorded(clinic, "Z-2").items() >= {"analysed": 140, "late": 1}.items()


def test_a_second_value_is_refused_in_the_forms_words_and_a_correction_stands(clinic, visit):
    send(clinic, e.arrival("C-1", **LEEDS))
    desk = visit(clinic).report("C-1", Pressure=130).shows("Recorded")
    desk.report("C-1", Pressure=130).shows("Already recorded")
    expect(desk.report("C-1", Pressure=150).problem).to_have_text(
        "This was not recorded. “C-1” already has the value 130, which stands. "
        "To change it, tick “This corrects an earlier report”."
    )
    desk.fill(corrects=True, Reason="   ").press("Record").says("Fill this in.")
    expect(desk.field("Reason")).to_be_focused()
    with desk.losing_answers("report"):
        desk.fill(Reason="a slip").press("Record").says("no answer")
    desk.press("Record").shows("Received before")
    desk.report("C-1", Pressure=130).says("already has the value 150, which stands")


def test_numbers_are_read_as_meant_or_asked_about(clinic, visit):
    send(clinic, e.arrival("N-1", **LEEDS))
    desk = visit(clinic).report("N-1", Pressure="1,250").says("Is this 1250 or 1.250?")
    for typed in ("1 2", "12 mmHg", "1e2", "0x10", "1,2,5"):
        desk.fill(Pressure=typed).press("Record").says("Enter a number, such as")
    desk.fill(Pressure="1310").press("Record").shows("Is this value right?").press("Go back")
    desk.fill(Pressure="").keys("12,5", "Enter").shows("Recorded")
    assert recorded(clinic, "N-1")["outcome"] == 12.5


def test_an_id_is_tidied_and_one_like_an_enrolled_one_gets_a_question(clinic, visit):
    desk = visit(clinic).enrol("\u200e P-001\u00a0\u200b", **LEEDS).dismiss()
    assert assignment(clinic, "P-001")
    for typed in ("none", "?"):
        desk.fill(Subject=typed, **LEEDS).press("Continue").says("This is not an id")
    desk.fill(Subject="p-001").press("Continue").shows("Is this someone new?")
    desk.says("“P-001” is already enrolled").press("Yes, this is someone new", "Confirm and enrol")
    assert assignment(clinic, "p-001")


def test_back_returns_to_the_form_and_a_reload_keeps_it(clinic, visit):
    desk = visit(clinic).fill(Subject="B-1", **LEEDS).press("Continue")
    desk.page.go_back()
    desk.shows("Enrol a subject").reload().press("Continue")
    expect(desk.facts).to_have_text(["B-1", "70", "Leeds", "\n".join(DRUGS)])


def test_the_address_chooses_the_experiment(clinic, visit):
    desk = visit(clinic, "").shows("Choose an experiment")
    address = desk.page.url.partition("#")[0]
    desk.page.get_by_role("link", name="clinic").click()
    desk.fill(Subject="A-1")
    desk.page.goto(f"{address}#old")
    expect(desk.page.locator("h1")).to_have_text("old")
    expect(desk.field("Subject")).to_be_empty()
    desk.page.goto(f"{address}#{MARKUP}")
    desk.shows("Not found").says(MARKUP)
    desk.page.goto(f"{address}#clinic")
    expect(desk.field("Subject").first).to_have_value("A-1")
    visit(clinic, "clinik").shows("Not found")


def test_the_page_follows_experiments_that_come_and_go(tmp_path, monkeypatch, visit):
    monkeypatch.setattr(watching, "LOOK_SECONDS", 0.02)
    (folder := tmp_path / "files").mkdir()
    first = write_experiment(folder / "first.toml", name="first", edition=2)
    with serving_files(folder, state=tmp_path / "state") as server:
        desk = visit(server, "").fill(Subject="s").press("Continue")
        write_experiment(tmp_path / "new", name="second", edition=2).rename(folder / "second.toml")
        first.unlink()
        names = lambda: [each["name"] for each in server.get("/v1/experiments").body["experiments"]]  # noqa: E731
        eventually(lambda: names() == ["second"])
        desk.press("Confirm and enrol").shows("Not found").says("Nothing was recorded")
        expect(desk.page.get_by_role("link")).to_have_text(["second"])


def test_a_page_that_cannot_reach_the_server_says_so(clinic, visit):
    desk = visit(clinic)
    desk.page.route("**/*", lambda asked: asked.abort())
    desk.wait_a_while().says("may be out of date")
    desk.page.unroute("**/*")
    expect(desk.wait_a_while().notices).to_be_empty()


def test_a_sum_is_corrected_by_its_new_total(served, visit):
    server = served("visits")
    desk = visit(server).says("The baseline").enrol("V-1", before="7,5", Your_name="Desk 4")
    desk.dismiss()
    for occasion, cost in (("visit 1", 10), ("visit 2", 20)):
        desk.report("V-1", Which_outcome="Cost", cost=cost, Which_visit=occasion).shows("Recorded")
    desk.report("V-1", Which_outcome="Cost", cost=25, Which_visit="visit 2")
    desk.says("already has the value 20 for “visit 2”").fill(corrects=True)
    expect(desk.field("cost: the new total")).to_be_empty()
    desk.says("It does not change “Visits”").fill(new_total=35, Reason="a slip", Your_name="Ann")
    desk.press("Record")
    expect(desk.facts).to_have_text(["V-1", "35"])
    expected = {"outcome": 35, "visits": 2, "before": 7.5, "by": "Desk 4"}
    row = recorded(server, "V-1")
    assert row.items() >= expected.items() and json.loads(row["reports"])[-1]["by"] == "Ann"


def test_each_outcome_has_its_own_value_and_explains_its_limits(served, visit):
    server = served("visits")
    send(server, e.arrival("W-1") | {"time": "2026-03-02T10:00:00Z"})
    desk = visit(server).report("W-1", Which_outcome="Cost", cost=250, Which_visit="visit 1")
    desk.shows("Is this value right?").press("Go back").fill(Which_outcome="Pain")
    expect(desk.field("Pain").last).to_be_empty()
    desk.fill(pain=3, When="0026-03-03T12:00").press("Record").says("all four digits")
    desk.fill(When="2026-03-03T12:00").press("Record")
    desk.says("from 3 days to 4 days after enrolment").says("its time is outside")
    desk.fill(When="2026-03-05T22:00").press("Record").shows("Recorded")
    assert recorded(server, "W-1")["pain"] == 3


def test_a_subject_outside_the_traffic_is_explained(served, visit):
    desk = visit(served("ramp")).says("only a share of subjects")
    desk.fill(Subject="s").press("Continue").says("Do not try another id")


def test_edition_1_has_no_restriction_and_no_correction(served, visit):
    desk = visit(served("old"))
    expect(desk.page.locator("#restriction")).to_be_hidden()
    desk.enrol("s").dismiss().fill(Subject="s").press("Continue").shows("This id is taken")
    desk.report("s", Outcome=2).says("Enter a number from 0 to 1")
    desk.report("s", Outcome=1).shows("Recorded").report("s", Outcome=0).says("cannot be changed")


def test_a_clinic_works_by_keyboard_while_its_tokens_change(serve, visit, monkeypatch):
    access = Access("127.0.0.1", WITH_TOKENS)
    monkeypatch.setattr(servers, "Access", lambda *_: access)
    covariates = {"age": AGE, MARKUP: {"levels": ["female", MARKUP], "allow_missing": True}}
    outcome = {"label": MARKUP, "range": [60, 220]}
    server = serve(
        treatments=[f"a {MARKUP}", f"b {MARKUP}"], outcome=outcome, covariates=covariates
    )
    desk = visit(server).keys("wrong", "Enter").says("This token is not known.")
    desk.keys(TOKENS["monitor"], "Enter").says("This is not the enrolment token.")
    desk.keys(TOKENS["enrolment"], "Enter")
    desk.keys(MARKUP, "Tab", "70", "Tab", "ArrowDown", "ArrowDown", "Tab", "Tab", "Enter")

    new = "a-new-token-for-enrolment"
    vars(access).update(
        vars(Access("127.0.0.1", WITH_TOKENS | {"STREAM_ALLOC_ENROLMENT_TOKEN": new}))
    )
    desk.keys("Tab", "Enter").shows("Sign in").says("no longer accepted")
    desk.keys(new, "Enter").keys("Enter").keys("Tab", "Enter").shows("Enrolled")
    expect(desk.facts.nth(1)).to_have_text(MARKUP)
    desk.keys("Tab", "Space", "Tab", "Enter").keys("Shift+Tab", "Enter").shows("Sign in")

    desk.keys(TOKENS["outcomes"], "Enter").keys(MARKUP, "Tab", "131", "Enter").shows("Recorded")
    desk.keys("Tab", "Enter").keys(MARKUP, "Tab", "150", "Enter").says("a different value")
    assert "131" not in desk.text()
    with desk.page.expect_navigation():
        desk.button("Sign out").press("Enter")
    desk.idle().shows("Sign in")
    assert desk.page.evaluate("sessionStorage.length") == 0


def test_a_page_of_another_origin_sends_nothing(serve, browser):
    server, page = serve(covariates={}), browser.new_page()
    other = ThreadingHTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler)  # it has an error page
    threading.Thread(target=other.serve_forever, daemon=True).start()
    page.goto(f"http://127.0.0.1:{other.server_port}")
    post = "([url, body]) => fetch(url, {method: 'POST', mode: 'no-cors', body: new Blob([body])})"
    for event in (e.arrival("s"), e.outcome("s", 1), e.withdraw("w", "a")):
        url = f"{server.url}/v1/experiments/trial/{e.topic_of(event)}"
        page.evaluate(f"given => ({post})(given).then(() => null)", [url, json.dumps(event)])
    other.shutdown()
    other.server_close()
    page.close()
    assert server.get("/metrics").body.count('status="403"} 1.0') == 3
    assert server.get("status").body == []
