"""What each caution says, and when it stays silent."""

import json

import pytest

from stream_alloc.reporter import reporter as reporter_module
from stream_alloc.reporter.reporter import Reporter
from tests.support import events as e
from tests.support.answer_worlds import Shop, coin, ended, kinds, slower_b
from tests.support.cli import invoke
from tests.support.reporting import joined
from tests.support.site import eventually
from tests.support.trials import Trial, find

WIDE = {"range": [-100, 100]}


def only(results, kind):
    [caution] = results["cautions"]
    assert caution["kind"] == kind
    return caution


def gap_in_words(results):
    return f"{100 * find(results)['difference']:+.3g} percentage points"


def test_a_winner_that_converts_more_is_not_missing_fewer():
    results = ended(Shop(coin(a=0.05, b=0.2), lambda *_: 0, 0, deadline=1).run(3, 300))
    assert results["cautions"] == [] and find(results)["missing"] is None
    assert results["ship"] == {"treatment": "b"}


def test_heavy_losses_for_all_after_the_shares_have_changed_are_even():
    def outcome(treatment, covariates, batch, rng):
        return None if batch > 2 and rng.random() < 0.7 else rng.random()

    trial = Trial(outcome).run(2, 200)
    trial.send(e.amend("v2", trial.table | {"allocation": {"ratio": {"b": 9}}}))
    results = ended(trial.run(2, 200))
    a, b = (each["missing"] / each["assigned"] for each in results["flow"]["treatments"].values())
    assert b > 3 * a and results["cautions"] == []


def test_uneven_losses_that_cannot_undo_a_lead_leave_the_advice():
    def outcome(treatment, covariates, batch, rng):
        if treatment == "b" and rng.random() < 0.1:
            return None
        return float(rng.random() < (0.8 if treatment == "b" else 0.2))

    results = ended(Trial(outcome).run(1, 600))
    caution, flow = only(results, "uneven_missing"), results["flow"]["treatments"]["b"]
    assert f"{flow['missing']} of {flow['assigned']} have no outcome" in caution["message"]
    assert not caution["overturns"] and results["ship"] == {"treatment": "b"}


def test_the_estimate_with_late_outcomes_is_what_a_longer_deadline_gives():
    def results_with(deadline):
        shop = Shop(coin(a=0.2, b=0.3), slower_b, 0, deadline, elimination={"error": 1e-30})
        return shop.run(2, 500).finish().run(40, 0).engine.results()

    hasty, patient = results_with(1), results_with(40)
    caution = only(hasty, "late_outcomes")
    assert gap_in_words(patient) in caution["message"] and gap_in_words(hasty) in caution["message"]
    assert caution["overturns"] and patient["cautions"] == []


def test_late_outcomes_are_noticed_when_none_came_in_time():
    trial = Trial(None, outcome={"deadline": 0})
    given = [trial.send(e.arrival(number))[0] for number in range(100)]
    trial.send(e.boundary(1))
    trial.engine.results()
    for number, each in enumerate(given):
        trial.send(e.outcome(each["subject"], number % 2))
    assert "instead of unknown" in only(trial.engine.results(), "late_outcomes")["message"]


def test_late_outcomes_are_published_less_often_than_the_rest(monkeypatch):
    monkeypatch.setattr(reporter_module, "_TARGETING_REST", 1e9)
    trial = Shop(coin(a=0.3, b=0.7), lambda *_: 3, 0, deadline=1).run(1, 200).run(1, 0)
    reporter = Reporter(trial.engine._record)
    reporter.publication()
    trial.run(4, 0)
    assert kinds(joined(reporter.publication())) == []
    monkeypatch.setattr(reporter_module.time, "monotonic", lambda: 1e15)
    assert kinds(joined(reporter.publication())) == ["late_outcomes"]


def test_a_cut_follow_up_is_mended_by_sending_the_outcomes_as_corrections():
    trial = Shop(coin(a=0.2, b=0.26), slower_b, 0, deadline=10).run(6, 600)
    assert only(ended(trial), "follow_up_cut")["overturns"]
    for outcome in trial.undelivered():
        trial.send(e.correction(outcome["subject"], "found", outcome["value"]))
    assert trial.engine.results()["cautions"] == []


def test_the_unclipped_difference_is_what_a_wider_range_gives():
    def spent(treatment, covariates, batch, rng):
        return rng.uniform(0, 9) if treatment == "a" else rng.choice([0, 0, 0, 40])

    narrow, wide = (
        ended(Trial(spent, outcome={"range": [0, high]}).run(1, 600)) for high in (10, 100)
    )
    assert narrow["ranking"] == [*"ab"] and narrow["ship"] is None and wide["cautions"] == []
    assert f"by +{find(wide)['difference']:.3g} (" in only(narrow, "clipping")["message"]


def test_several_outliers_at_either_end_of_a_range():
    trial = Trial(lambda t, _, __, rng: rng.gauss(t == "b", 1), outcome={"range": [-999, 999]})
    trial.run(3, 60)
    a, b = ([row["subject"] for row in trial.rows if row["treatment"] == name] for name in "ab")
    for subject, value in [(a[0], 900), (a[-1], 700), (b[5], -800)]:
        trial.send(e.correction(subject, "typo", value))
    caution = only(ended(trial), "outliers")
    assert f"“{a[0]}” has the outcome 900, one of 3" in caution["message"] and caution["overturns"]


@pytest.mark.parametrize("rate", [0.002, 0.01])
def test_a_rare_event_is_no_outlier(rate):
    assert ended(Trial(coin(a=rate, b=rate)).run(1, 1000))["cautions"] == []


def test_an_effect_that_only_shrinks_is_told_of_and_still_advised():
    def outcome(treatment, covariates, batch, rng):
        return rng.gauss(0 if treatment == "a" else 2 if batch <= 2 else 0.7, 1)

    results = ended(Trial(outcome, outcome=WIDE).run(4, 150))
    assert "up to batch 2" in only(results, "effect_changed")["message"]
    assert results["ship"] == {"treatment": "b"}


@pytest.mark.parametrize(("strangers", "expected"), [(2, []), (30, ["unknown_subjects"])])
def test_outcomes_whose_subjects_never_came(strangers, expected):
    trial = Trial(coin(a=0.5, b=0.5)).run(1, 100)
    for number in range(strangers):
        trial.send(e.outcome(f"stranger {number}", 1))
    assert kinds(ended(trial)) == expected


def test_a_broker_tells_of_outcomes_that_match_nobody_before_their_deadline(new_site, monkeypatch):
    site = new_site(edition=2)
    site.start().ready()
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    site.send(*(e.outcome(number, 1) for number in range(10)))

    def messages():
        results = json.loads(invoke("results", site.file, "--broker", site.broker, "--json"))
        return " ".join(each["message"] for each in results["cautions"])

    eventually(lambda: "10 outcomes, and none" in messages())
