"""The monitor and its report for a conversion test of three variants, in a real browser."""

import re
from contextlib import contextmanager
from itertools import pairwise

import pytest
from playwright.sync_api import expect

from stream_alloc.record.address import RecordAddress
from tests.http.servers import WITH_TOKENS, serving
from tests.support import events as e
from tests.support.browser import chromium
from tests.support.shop import Shop
from tests.support.site import eventually

WIDTH, HEIGHT = 390, 700
MONITOR, REPORT = "/monitor/checkout/", "/monitor/checkout/report"
HARM = "it charged two customers twice"
expect.set_options(timeout=90_000)  # only ends a test that would hang


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def shop():
    shop = Shop().run(4, 1500)
    shop.send(e.withdraw("w", "express") | {"reason": HARM})
    return shop


@pytest.fixture(scope="module")
def careless():
    """It has three cautions, and a further outcome."""
    crash = {"better": "lower", "missing": 0, "guardrail": "warn"}
    shop = Shop(name="careless", outcomes={"crash": crash}).run(1, 1500)
    for number in range(40):
        shop.send(e.outcome(f"user-{number}", 1))
        shop.send(e.outcome(f"s{number}", 1, name="crash"))  # after its deadline
    for row in [each for each in shop.rows if each["treatment"] == "express"][:20]:
        shop.send(e.exclude(row["subject"], reason="a robot"))
    return shop.run(1, 30)


@pytest.fixture(scope="module")
def server(shop, careless, tmp_path_factory):
    def saved(trial):
        *_, state = trial.saved(tmp_path_factory.mktemp("shop"))
        return RecordAddress(trial.experiment, "", state, trial.secret)

    with serving(saved(shop), saved(careless)) as server:
        for path in (REPORT, "/monitor/careless/report"):
            eventually(lambda path=path: server.get(path).status == 200, "the first results")
        yield server


@contextmanager
def phone(browser, server, path):
    faults = []
    with browser.new_context(viewport={"width": WIDTH, "height": HEIGHT}) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.goto(server.url + path)
        expect(page.locator(".points")).to_be_visible()
        yield page
        assert not faults


def boxes(page, selector):
    script = "all => all.map(each => each.getBoundingClientRect().toJSON())"
    return [box for box in page.locator(selector).evaluate_all(script) if box["width"]]


@pytest.mark.parametrize("path", [MONITOR, REPORT])
def test_the_first_screen_holds_the_whole_answer(browser, server, path):
    with phone(browser, server, path) as page:
        [headline], [points] = boxes(page, ".answer h2, .kind + h1"), boxes(page, ".points")
        assert 0 < headline["top"] < points["top"] and points["bottom"] <= HEIGHT
        expect(page.get_by_role("heading", name="Give everyone “one page”")).to_be_visible()
        for words in ("stream-alloc ship FILE", "% with “current”", "95% interval", "Yes.", HARM):
            expect(page.locator(".points")).to_contain_text(words)
        assert page.evaluate("document.documentElement.scrollWidth") <= WIDTH


@pytest.mark.parametrize("path", ["/monitor/careless/", "/monitor/careless/report"])
def test_three_cautions_fit_too_and_each_opens_at_a_tap(browser, server, careless, path):
    messages = [each["message"] for each in careless.engine.results()["cautions"]]
    with phone(browser, server, path) as page:
        labels = ["Who gets what", "The gap", "Is it settled?", "What could make it wrong"]
        expect(page.locator(".points dt")).to_contain_text([*labels, "Other outcomes"])
        cautions = page.locator(".points summary span")
        assert cautions.all_text_contents() == messages and len(messages) == 3
        assert boxes(page, ".points > div")[len(labels) - 1]["bottom"] <= HEIGHT
        is_cut = "each => each.scrollHeight > each.clientHeight"
        assert cautions.last.evaluate(is_cut)
        cautions.last.click()
        assert not cautions.last.evaluate(is_cut)
        assert page.evaluate("document.documentElement.scrollWidth") <= WIDTH


def test_the_list_has_each_state_answer_and_caution_and_leads_to_the_pages(browser, server):
    with phone(browser, server, MONITOR) as page:
        page.goto(f"{server.url}/monitor/")
        careless, checkout = page.locator(".experiment").all()
        expect(checkout).to_contain_text(re.compile("Running.*6,000.*everyone “one page”", re.S))
        expect(careless.locator("summary")).to_have_count(3)
        assert page.evaluate("document.documentElement.scrollWidth") <= WIDTH
        page.get_by_role("link", name="careless").click()
        expect(page.locator("#otherOutcomes .named")).to_have_text(["one page", "express"])
    assert 'monitor_paused{experiment="careless"} 0.0' in server.get("/monitor/metrics").body


def test_a_healthy_conversion_test_has_nothing_missing_and_reads_in_per_cents(browser, server):
    with phone(browser, server, MONITOR) as page:
        expect(page.locator("#figures")).to_contain_text("Counted6,000")
        assert not re.search(r"(?i)missing|\b0\.0\d\d", page.inner_text("main"))
        expect(page.locator(".warning")).to_have_count(0)
        page.get_by_role("link", name="Read the full report").click()
        expect(page.locator(".forest").first).to_be_visible()
        assert not re.search(r"(?i)missing|\b0\.0\d\d", page.inner_text("main"))
    assert 'warning{kind="uneven_missing"} 0.0' in server.get(f"{MONITOR}metrics").body


@pytest.mark.parametrize(("path", "tables"), [(MONITOR, "#actions"), (REPORT, "main")])
def test_the_tables_hide_no_column(browser, server, path, tables):
    with phone(browser, server, path) as page:
        cells = boxes(page, f"{tables} td")
        assert len(cells) >= 4 and max(cell["right"] for cell in cells) <= WIDTH


def test_the_plots_share_a_scale_that_can_be_read(browser, server, shop):
    with phone(browser, server, REPORT) as page:
        axes = page.locator(".forest .axis .track")
        assert axes.count() == 3 and len(set(axes.all_inner_texts())) == 1
        ticks = boxes(axes.first, "span")
        assert len(ticks) >= 3 and ticks[0]["left"] >= 0 and ticks[-1]["right"] <= WIDTH
        assert all(a["right"] + 8 < b["left"] for a, b in pairwise(ticks))
        values = list(map(float, axes.first.locator("span").all_inner_texts()))
        centres = [tick["left"] + tick["width"] / 2 for tick in ticks]
        per_point = (centres[-1] - centres[0]) / (values[-1] - values[0])
        low, high = shop.engine.results()["contrasts"][0]["interval"]
        bar = boxes(page, ".forest .interval")[0]
        for edge, end in ((bar["left"], low), (bar["right"], high)):
            assert edge == pytest.approx(centres[0] + per_point * (100 * end - values[0]), abs=1.5)


def test_a_pause_and_a_ship_show_at_the_top(browser, server):
    """It changes the experiment, so it comes after the tests that only read."""
    with phone(browser, server, MONITOR) as page:
        server.post("control", e.pause("p", reason="no stock"))
        expect(page.locator(".points > div").first).to_contain_text("no stock")
        server.post("control", e.resume("r"))
        server.post("control", {"type": "ship", "id": "v1", "treatment": "one page"})
        expect(page.locator(".answer h2")).to_have_text("“one page” has been shipped")
        expect(page.locator("header .pill:visible")).to_have_text(["Live", "Shipped"])


def test_the_report_needs_the_monitors_token_and_is_refused_when_blind(tmp_path):
    shop = Shop().run(1, 90)
    record = RecordAddress(shop.experiment, "", shop.saved(tmp_path)[-1], shop.secret)
    with serving(record, tokens=WITH_TOKENS, blind=True) as server:
        assert server.get(REPORT).status == 401 and server.get(REPORT, "operator").status == 403
        status, text, _ = server.get(REPORT, "monitor")
        assert (status, text) == (403, "This monitor is blind, so it shows no results.\n")
