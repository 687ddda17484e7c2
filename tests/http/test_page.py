"""The enrolment page, in headless Chromium at a phone's width."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from tests.http.servers import TOKENS, WITH_TOKENS
from tests.support import events as e
from tests.support.browser import chromium

MARKUP = "<img src=x onerror=alert(1)>"
DESIGN = {
    "treatments": [f"a {MARKUP}", f"b {MARKUP}"],
    "outcome": {"label": MARKUP, "range": [60, 220], "deadline": 3},
    "covariates": {
        "age": {"range": [18, 110], "cuts": [65]},
        MARKUP: {"levels": ["female", MARKUP], "allow_missing": True},
    },
}
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser):
    """Afterwards, no page has asked another server, failed, overflowed, or run any user's text."""
    pages, faults = [], []

    def visit(server):
        pages.append(page := browser.new_page(viewport={"width": 340, "height": 700}))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda r: r.url.startswith(server.url) or faults.append(r.url))
        page.goto(server.url, timeout=120_000)
        return page

    yield visit
    for page in pages:
        assert page.locator("main img").count() == 0 and not faults
        assert page.evaluate("document.documentElement.scrollWidth") <= 340
        page.close()


def type_in(page, field, *keys):
    """With the keyboard alone, starting from the field that should have the focus."""
    expect(page.locator(field)).to_be_focused()
    expect(page.locator("body")).not_to_have_attribute("aria-busy", "true")
    for key in keys:
        is_key = key in ("Tab", "Enter", "Space", "ArrowDown", "Shift+Tab")
        page.keyboard.press(key) if is_key else page.keyboard.type(key)


def test_a_clinic_enrols_looks_up_reports_and_corrects_by_keyboard(serve, visit):
    server = serve(**DESIGN, tokens=WITH_TOKENS)
    page = visit(server)
    type_in(page, "#token", "wrong", "Enter")
    expect(page.locator("#problem")).to_have_text("This token is not known.")
    type_in(page, "#token", TOKENS["enrolment"], "Enter")

    type_in(page, "#subject", MARKUP, "Tab", "70", "Tab", "ArrowDown", "ArrowDown")
    type_in(page, "#covariate-1", "Tab", "Tab", "Enter")
    expect(page.locator("#entered dd")).to_have_text([MARKUP, "70", MARKUP])
    assert server.get("status", "monitor").body == []
    type_in(page, "#confirm h2", "Tab", "Enter")
    expect(page.locator("#headline")).to_have_text("Enrolled")
    given = server.post("arrivals", e.arrival(MARKUP, age=70), "enrolment").body
    expect(page.locator("#facts dd")).to_have_text([given["treatment"], MARKUP, given["bin"]])

    server.post("control", e.withdraw("w", given["treatment"]), "operator")
    type_in(page, "#headline", "Shift+Tab", "Shift+Tab", "Enter")
    type_in(page, "#sought", "nobody", "Enter")
    expect(page.locator("#problem")).to_contain_text("No subject")
    page.fill("#sought", "")
    type_in(page, "#sought", MARKUP, "Enter")
    expect(page.locator("#warnings")).to_contain_text(f"Do not give “{given['treatment']}”")

    type_in(page, "#headline", "Shift+Tab", "Enter")
    type_in(page, "#token", TOKENS["outcomes"], "Enter")
    type_in(page, "#reported", MARKUP, "Tab", "1310", "Enter")
    expect(page.locator("#warnings")).to_contain_text("outside the range")
    type_in(page, "#headline", "Tab", "Enter")
    type_in(page, "#reported", MARKUP, "Tab", "131", "Enter")
    expect(page.locator("#problem")).to_contain_text("a different outcome")
    type_in(page, "#value", "Tab", "Tab", "Space", "Tab", "a slip", "Enter")
    expect(page.locator("#facts")).to_contain_text("Corrected outcome131")
    server.post("control", e.boundary(1), "operator")
    [status] = server.get("status", "monitor").body
    assert status["treatments"][given["treatment"]]["mean"] == 131
    assert e.totals([status])["assigned"] == 1


def test_edition_1_with_no_tokens_tells_of_a_subject_who_has_come_before(serve, visit):
    server = serve(1, covariates={})
    given = server.post("arrivals", e.arrival("s")).body
    page = visit(server)
    expect(page.locator("#restriction")).to_be_hidden()
    type_in(page, "#subject", "s", "Enter")
    expect(page.locator("#headline")).to_have_text("Already enrolled")
    expect(page.locator("#facts dd")).to_have_text([given["treatment"], "s"])


def test_the_page_leads_with_what_to_give_now_and_says_why(serve, visit):
    server = serve(covariates={})
    server.post("arrivals", e.arrival("s") | {"forced": "c"})
    page = visit(server)
    for event, facts, cause in (
        (e.ship("v1", "b", everyone=True), ["b", "c", "s"], "subjects now switch"),
        (e.exclude("s"), ["a", "c", "s"], "has been excluded"),
        (e.withdraw("w", "a"), ["c", "s"], "Ask whoever runs the experiment"),
    ):
        server.post(e.topic_of(event), event)
        type_in(page, "#subject", "s", "Enter")
        expect(page.locator("#facts dd")).to_have_text(facts)
        expect(page.locator("#facts .stopped dd")).to_have_text("c")
        expect(page.locator("#warnings")).to_contain_text(cause)
        type_in(page, "#headline", "Tab", "Enter")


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
