"""What the monitor lets out, and to whom."""

import copy
import json
import random
from types import SimpleNamespace

import pytest

from stream_alloc import UserError
from stream_alloc.monitor.guard import Guard
from stream_alloc.monitor.view import View
from tests.monitor.trials import START, Watcher, drifting_trial, publication, run_trial
from tests.support.events import experiment, of_type

DESIGN = experiment(covariates={"group": {"levels": ["female", "male"]}})


def test_a_blind_page_is_the_same_whichever_treatment_wins():
    def shown(winner, blind):
        engine, outputs = drifting_trial(DESIGN, 0, 6, 200, lambda _, it: it["treatment"] == winner)
        assert bool(of_type(outputs, "elimination")) == bool(winner)
        watcher = Watcher(DESIGN, outputs).read_published(publication(engine))
        return View(watcher.seen, blind=blind).page(START, "", 1)

    assert shown("a", blind=True) == shown("b", blind=True) == shown(None, blind=True)
    assert "Give everyone “b”" in shown("b", blind=False)["overall"]["headline"]


@pytest.mark.parametrize(("search", "found"), [("MALE", 1), ("=male", 1), ("gr fem", 1), ("(", 0)])
def test_a_search_matches_the_beginnings_of_words(search, found):
    view = View(Watcher(DESIGN, run_trial(DESIGN, 0, 1, 20)).seen, blind=False)
    assert view.page(START, search, 99)["found"] == found


def test_it_says_while_enrolment_is_paused():
    watcher, shown = Watcher(DESIGN), []
    for number, action in enumerate(["pause", "restart", "resume", "pause", "finish"]):
        names = {"id": f"control:{number}", "control_id": str(number), "action": action}
        watcher.read({"type": "control", "treatment": None, "reason": None, "batch": 1} | names)
        shown.append(View(watcher.seen, blind=True).page(START, "", 1)["paused"])
    assert shown == [True, True, False, True, False]


def test_what_cannot_be_read_is_counted_and_skipped():
    watcher = Watcher(DESIGN)
    [foreign] = run_trial(experiment(), 0, 1, 5)
    bodies = [None, b"\xff", b"[]", b"{}", b"[" * 100_000, json.dumps(foreign).encode()]
    for topic in ("status", "decisions", "health", "rejected"):
        for offset, body in enumerate(bodies):
            watcher.records.handle(topic, SimpleNamespace(value=body, offset=offset, timestamp=0))
    assert "do not fit this experiment: 24." in watcher.warnings()["unreadable_events"]
    assert not watcher.seen.statuses


def test_odd_figures_in_a_status_never_break_the_page():
    design, rng = experiment(edition=2), random.Random(0)
    outputs = run_trial(design, 0, 4, 60)
    odd = {int: [0, -1, 10**6], float: [0, -1, 10**6, 1e300, -1e300, 1e-300]}
    for _ in range(60):
        spoilt = copy.deepcopy(outputs)
        cell = rng.choice(of_type(spoilt, "status"))["treatments"][rng.choice("abc")]
        for field in rng.sample([name for name in cell if type(cell[name]) in odd], 3):
            cell[field] = rng.choice(odd[type(cell[field])])
        page = View(Watcher(design, spoilt).seen, blind=False).page(START, "", 1)
        json.dumps(page, allow_nan=False)


# A guard is only made here. It binds nothing.
@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_any_address_but_loopback_needs_a_token(host):
    for token in (None, "", " \n"):
        with pytest.raises(UserError, match="needs a token in STREAM_ALLOC_MONITOR_TOKEN"):
            Guard(host, token)
    assert Guard(host, "a" * 16).host == host


@pytest.mark.parametrize("host", ["127.0.0.1", "::1", "localhost"])
def test_loopback_needs_no_token_but_a_weak_one_is_refused_unquoted(host):
    assert Guard(host, None).host == host
    with pytest.raises(UserError, match="at least 16") as raised:
        Guard(host, "hunter2")
    assert "hunter2" not in str(raised.value)
