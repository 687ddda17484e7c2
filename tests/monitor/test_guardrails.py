"""Further outcomes, guardrails and the reporter's alarm, on the page and in the metrics."""

from types import SimpleNamespace

import pytest

from stream_alloc.analysis import published
from stream_alloc.monitor.metrics import metrics_of
from stream_alloc.monitor.view import View
from tests.monitor.trials import START, Watcher, heartbeat, overall, publication
from tests.support import events as e
from tests.support.trials import Trial, find

CRASH = {"better": "lower", "combine": "max", "missing": 0}


class CrashingApp(Trial):
    """The treatment "b" sells more, and crashes far more often."""

    def __init__(self, guardrail):
        outcomes = {"crash": CRASH | {"guardrail": guardrail}}
        super().__init__(self._sale, outcome={"deadline": 0}, outcomes=outcomes)

    def _sale(self, treatment, covariates, batch, rng):
        if rng.random() < (0.6 if treatment == "b" else 0.1):
            self.send(e.outcome(f"s{len(self.rows)}", 1, name="crash", id="c"))
        return rng.random() < (0.5 if treatment == "b" else 0.4)

    def watcher(self):
        return Watcher(self.experiment, self.outputs).read_published(publication(self.engine))


def metrics(watcher, *, blind=False):
    families = metrics_of(View(watcher.seen, blind=blind), SimpleNamespace(has_read_history=True))
    return {
        (each.name.removeprefix("stream_alloc_monitor_"), *each.labels.values()): each.value
        for family in families
        for each in family.samples
    }


@pytest.fixture(scope="module")
def warned():
    return CrashingApp("warn").run(3, 100)


def test_a_further_outcome_has_the_results_own_figures(warned, monkeypatch):
    expected = find(warned.engine.results()["outcomes"]["crash"])
    monkeypatch.setattr(published, "MOST_RECORD_BYTES", 1)  # so that each row has its own record
    watcher = warned.watcher()
    [crash] = overall(watcher)["outcomes"]
    [row] = crash["rows"]
    assert (crash["guardrail"], crash["direction"]) == ("warn", "lower is better")
    assert (row["interval"], row["verdict"], row["caught"]) == (expected["interval"], "worse", True)
    assert metrics(watcher)["outcome_difference", "crash", "b"] == expected["difference"]
    assert metrics(watcher)["outcome_batches", "crash"] == 3


def test_a_blind_monitor_warns_of_harm_but_names_no_treatment(warned):
    watcher = warned.watcher()
    assert "caught a treatment" in watcher.warnings(blind=True)["guardrail"]
    blind = metrics(watcher, blind=True)
    assert blind["warning", "guardrail"] == 1 and not any("b" in labels for labels in blind)


@pytest.mark.parametrize(
    ("event", "still_warns"),
    [
        (e.pause("p"), True),
        (e.ship("s", "b"), True),
        (e.ship("s", "a"), False),
        (e.withdraw("w", "b"), False),
        (e.finish("f"), False),
    ],
)
def test_the_warning_stands_while_the_treatment_is_given(event, still_warns):
    app = CrashingApp("warn").run(3, 100)
    assert "caught “b”" in app.watcher().warnings()["guardrail"]
    app.send(event)
    assert ("guardrail" in app.watcher().warnings()) is still_warns


def test_a_withdrawal_is_counted_and_a_person_may_overrule_it():
    app = CrashingApp("withdraw").run(1, 4)
    assert metrics(app.watcher())["guardrail_withdrawals",] == 0
    watcher = app.run(3, 100).watcher()
    assert metrics(watcher)["guardrail_withdrawals",] == 1 and not watcher.warnings()
    app.send(e.reinstate("r", "b"))
    assert not app.watcher().warnings()


def test_with_no_results_the_metrics_claim_nothing_that_rests_on_them(warned):
    found = metrics(Watcher(warned.experiment, warned.outputs))
    assert ("warning", "no_workers") in found
    unknown = {("warning", "guardrail"), ("warning", "outcomes_quiet"), ("guardrail_withdrawals",)}
    assert not unknown & found.keys()


@pytest.mark.parametrize("guardrail", [None, "withdraw"])
def test_a_reporter_that_is_dead_or_behind_raises_an_alarm(guardrail):
    expected = {"results_stale", "rules_unchecked"} if guardrail else {"results_stale"}
    watcher = CrashingApp(guardrail).run(1, 4).watcher()
    for age, warnings in ((290, set()), (310, expected), (0, set())):
        watcher.read(heartbeat(START, batch=2, results_age=age))
        assert watcher.warnings().keys() == warnings
    watcher.read(heartbeat(START, batch=3))  # and no worker says that it hosts the reporter
    assert not watcher.warnings(START + 290)
    assert watcher.warnings(START + 310).keys() == expected
