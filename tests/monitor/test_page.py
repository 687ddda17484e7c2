"""The monitor as a process on a real broker, seen through HTTP and in a real browser."""

import base64
import json
import re
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from stream_alloc.monitor.view import View
from tests.monitor.trials import START, Watcher, drifting_trial, publication
from tests.support.browser import chromium
from tests.support.events import arrival, boundary, experiment, finish, outcome, withdraw
from tests.support.site import Monitor, Site, eventually

TOKEN = "a-token-for-these-tests"
MARKUP = "<img src=x onerror=alert(1)>"
BINS, LAST_BIN = 1000, f'site="{MARKUP}"'
expect.set_options(timeout=90_000)  # only ends a test that would hang


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    """A thousand bins. In the last, the treatment whose name is markup beats the other two."""
    design = {
        "treatments": [MARKUP, "placebo", "unsafe"],
        "covariates": {"site": {"levels": [*range(1, BINS), MARKUP]}},
    }
    with Site(broker, tmp_path_factory.mktemp("monitor"), **design) as site:
        site.plain = Monitor(site, "--outcome-silence", "1s", "--boundary-silence", "1s")
        eventually(lambda: "does not exist" in site.plain.page("/state")[1])
        site.before_workers = {
            "readyz": site.plain.get("/readyz")[0],
            "topics": [t for t in site.admin.list_topics(timeout=30).topics if site.name in t],
        }
        site.start().ready()
        site.send(*(arrival(f"s{n}", site=n) for n in range(1, BINS)))
        site.send(*(arrival(n, site=MARKUP) for n in range(300)), arrival("bad", site=MARKUP * 2))
        given = [each for each in site.events("assignments", BINS + 299) if MARKUP in each["bin"]]
        site.send(*(outcome(each["subject"], each["treatment"] == MARKUP) for each in given))
        site.send(boundary(1), withdraw("w", "unsafe") | {"reason": f"harm {MARKUP}"})
        # Started last, so that it has the history to read.
        site.blind = Monitor(site, "--blind", STREAM_ALLOC_MONITOR_TOKEN=TOKEN)
        yield site
        site.plain.ready().stop()


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def visit(browser, monitor, **options):
    """A page that must raise no error and ask no one but the monitor for anything."""
    origin, faults = f"http://{monitor.ready().address}/", []
    with browser.new_context(**options) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("request", lambda sent: sent.url.startswith(origin) or faults.append(sent.url))
        page.goto(origin)
        yield page
        assert page.locator("main img").count() == 0 and not faults


def test_it_waits_for_the_topics_and_creates_no_topic_or_group(site):
    assert site.before_workers == {"readyz": 503, "topics": []}
    site.plain.ready()
    groups = [each.group_id for each in site.admin.list_consumer_groups().result(30).valid]
    stages = {site.topic(stage) for stage in ("intake", "registry", "allocator")}
    assert {group for group in groups if site.name in group} == stages
    assert site.plain.get("/state", "POST")[0] == 405


def test_without_the_results_topic_it_is_ready_and_says_what_to_do(broker, tmp_path, browser):
    with Site(broker, tmp_path) as site:
        site.create_topics("--partitions", 1).delete("results")
        monitor = Monitor(site)
        with visit(browser, monitor) as page:
            expect(page.locator(".answer h2")).to_have_text("The results cannot be read")
            expect(page.locator(".answer")).to_contain_text("run stream-alloc create-topics")
            assert site.topic("results") not in site.admin.list_topics(timeout=30).topics
            site.create_topics()
            expect(page.locator(".answer h2")).to_have_text("There are no results yet")
        site.produce("results", b"not JSON", key=b"results")
        site.flush()
        eventually(lambda: "unreadable_events" in monitor.page("/state")[1], "the warning")


def test_a_thousand_bins_can_be_paged_searched_and_read(site, browser):
    with visit(browser, site.plain) as page:
        expect(page.locator(".tile")).to_have_count(BINS)
        expect(page.locator("#figures")).to_contain_text("1,299")
        expect(page.locator(".bin h3")).to_have_text([f"site={n}" for n in range(1, 13)])
        page.get_by_label("Next page").click()
        expect(page.locator(".bin h3").first).to_have_text("site=13")
        page.get_by_label("Find bins").fill("=77")
        expect(page.locator(".bin")).to_have_count(11)
        page.get_by_label("Find bins").fill("")

        page.locator(".tile:not(.undecided)").click()
        expect(page.locator(".bin h3")).to_have_text([LAST_BIN])
        expect(page.locator(".bin .named")).to_have_text([MARKUP, "placebo", "unsafe"])
        expect(page.locator(".bin .tag")).to_have_text(["leads here", "eliminated", "withdrawn"])
        status = site.latest_status()[LAST_BIN]
        low, high = status["treatments"][MARKUP]["interval"]
        expect(page.locator(".treatment").first).to_contain_text(
            f"{100 * low:.3g}% to {100 * high:.3g}%"
        )
        winner, loser = (page.locator(".interval").nth(n).bounding_box() for n in (0, 1))
        assert winner["x"] > loser["x"] + loser["width"]
        expect(page.locator("#eliminations tbody tr")).to_contain_text(["0% vs 100%100 vs 100"] * 2)
        expect(page.locator("#eliminations")).not_to_contain_text("–")
        expect(page.locator("#actions")).to_contain_text(f"harm {MARKUP}")
        expect(page.locator("#rejections")).to_contain_text("invalid event: 1")
        expect(page.locator("#workers tbody tr")).to_contain_text(["ready000"])


@pytest.mark.parametrize("is_final", [False, True])
def test_it_opens_with_the_comparison_and_its_charts_on_a_phone_too(site, browser, is_final):
    """The monitor's own page and policy, with the state of a longer trial."""

    def value(rng, given):
        return rng.random() < (0.7 if given["treatment"] == MARKUP else 0.3)

    # The holdout keeps the comparison going once the control has been eliminated.
    tables = {"outcome": {"label": MARKUP}, "allocation": {"holdout": 0.3}}
    design = experiment(edition=2, treatments=["placebo", MARKUP], **tables)
    engine, outputs = drifting_trial(design, 0, 12, 40, value, delay=0)
    if is_final:
        outputs += engine.handle(finish("f"))
    watcher = Watcher(design, outputs).read_published(publication(engine))
    state = View(watcher.seen, blind=False).page(START, "", 1)
    shown = state["overall"]["rows"][1]["shown"]
    with visit(browser, site.plain, viewport={"width": 360, "height": 700}) as page:
        page.route("**/state?*", lambda route: route.fulfill(json=state))
        expect(page.locator(".answer h2")).to_contain_text(f"Give everyone “{MARKUP}”")
        expect(page.locator(".as-of")).to_contain_text(
            f"after batch {13 if is_final else 12} closed"
        )
        expect(page.locator("div.figure").first).to_contain_text(shown["interval"])
        any_time = [f"Any-time interval: {shown['any_time_interval']}"] if is_final else []
        expect(page.locator(".any-time")).to_have_text(any_time)
        expect(page.locator(".contrast .chance b")).to_have_text([">99%", "<1%"])
        zero, bar = (page.locator(f".contrast {c}").bounding_box() for c in (".zero", ".interval"))
        assert bar["x"] > zero["x"]
        expect(page.locator(".chart .share")).to_have_count(2)
        assert page.locator(".chart .band").bounding_box()["width"] > 100
        expect(page.locator(".bin .ruler span").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_silence_is_told_on_the_page_and_in_the_metrics(site, browser):
    with visit(browser, site.plain) as page:
        expect(page.locator("#outcomes_quiet")).to_contain_text("with 999 pending")
        expect(page.locator("#boundaries_stopped")).to_be_visible()
    metrics = site.plain.get("/metrics")[1]
    for line in (
        'warning{kind="outcomes_quiet"} 1.0',
        'warning{kind="boundaries_stopped"} 1.0',
        'warning{kind="results_stale"} 0.0',
        'warning{kind="stray_assignments"} 0.0',
        'active_bins{treatment="placebo"} 999.0',
        'recent_rejections{reason="invalid_event"} 1.0',
    ):
        assert f"stream_alloc_monitor_{line}" in metrics


def test_a_blind_monitor_sends_no_results(site, browser):
    login = {"username": "anyone", "password": TOKEN}
    with visit(browser, site.blind, http_credentials=login) as page:
        expect(page.locator("#blind")).to_be_visible()
        expect(page.locator("#figures")).to_contain_text("1,299")
        expect(page.locator("#actions")).to_contain_text("withdraw")
        expect(page.locator("#bins tbody tr")).to_have_count(12)
        expect(page.locator(".answer, .chart")).to_have_count(0)
    for path in ("/state", "/state?search=onerror", "/state?blind=false", "/metrics"):
        code, text = site.blind.get(path, Authorization=f"Bearer {TOKEN}")
        assert code == 200
        assert not re.search("placebo|harm|active|recommend|interval|eliminat|probab|overall", text)
    assert site.blind.get("/report", Authorization=f"Bearer {TOKEN}")[0] == 403


def test_a_token_guards_everything_but_the_probes(site):
    monitor = site.blind.ready()
    wrong = base64.b64encode(f"{TOKEN}:wrong".encode()).decode()
    for path in (
        "/",
        "/state",
        "/report",
        "/metrics",
        "/static/page.js",
        f"/state?token={TOKEN}",
        "/other",
    ):
        for offer in ("", "Bearer", f"Bearer {TOKEN}x", f"Basic {wrong}", "Basic %", "Bearer é"):
            assert monitor.get(path, Authorization=offer)[0] == 401
    assert monitor.get("/healthz")[0] == 200
    assert monitor.get("/", Authorization=f"Bearer {TOKEN}", Host="proxy.example")[0] == 200
    assert TOKEN not in monitor.log
    assert all("message" in json.loads(line) for line in monitor.log.splitlines())


def test_without_a_token_only_a_loopback_name_is_served(site):
    monitor = site.plain.ready()
    for host in ("localhost:8000", "LOCALHOST", "[::1]:6066", monitor.address):
        assert monitor.get("/state", Host=host)[0] == 200
    for host in ("other.example", "127.0.0.1.other.example", "localhost.example:80", "[", ""):
        assert monitor.get("/state", Host=host)[0] in (400, 403)


def test_the_page_says_so_when_its_figures_are_old(site, browser):
    monitor = site.plain.ready()
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(f"http://{monitor.address}/")
        expect(page.locator(".tile")).to_have_count(BINS)
        context.set_offline(True)
        expect(page.locator("#connection")).to_contain_text("Not connected")
        context.set_offline(False)
        expect(page.locator("#connection")).to_have_text("Live")
