"""The monitor, `status` and its report, with edition 2's designs and amendments."""

import json
import random

import pytest

from stream_alloc import Engine, Experiment
from stream_alloc.log import background
from stream_alloc.monitor.view import View
from stream_alloc.presentation.feed_warnings import FEED_WARNINGS
from tests.monitor.trials import START, Watcher, run_trial
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.messy_feed import messy_definition, messy_feed
from tests.support.site import write_experiment

SITES = {"group": {"levels": list(range(8)), "use": "balance"}}
DESIGNS = {
    "turns": {},
    "ratio": {"allocation": {"ratio": {"b": 5}, "max_imbalance": 2}},
    "random": {"allocation": {"method": "random", "ratio": {"a": 2}}},
    "holdout": {"allocation": {"holdout": 0.3}},
    "thompson": {"allocation": {"method": "thompson", "holdout": 0.1}},
    "groups": {"covariates": SITES, "allocation": {"holdout": 0.1, "ratio": {"c": 2}}},
}


def faults(watcher):
    return {kind for kind in watcher.warnings() if kind not in FEED_WARNINGS}


def frail_trial(design, lost=lambda given: 0.1):
    """The frail may not have c, and seldom report. Some are excluded, or cut short."""
    engine, rng, outputs = Engine(design, e.SECRET), random.Random(0), []
    for n in range(3000):
        is_frail = rng.random() < 0.3
        arrival = e.arrival(n, group=n % 8) | ({"allowed": ["a", "b"]} if is_frail else {})
        [given] = engine.handle(arrival)
        if rng.random() > (0.9 if is_frail else lost(given)):
            engine.handle(e.outcome(n, rng.random() < 0.5))
        if n > 2000 and rng.random() < 0.02:
            engine.handle(e.exclude(n))
        outputs += engine.handle(e.boundary(n)) if n % 150 == 149 else []
    return outputs + engine.handle(e.restart("r"))[1:2]


@pytest.mark.parametrize("name", DESIGNS)
def test_no_design_raises_a_false_alarm_and_stray_assignments_are_still_found(name):
    design = e.experiment(edition=2, **DESIGNS[name])
    outputs = frail_trial(design)
    assert outputs[-1]["treatments"]["a"]["cut_short"] and not faults(Watcher(design, outputs))
    for step, status in enumerate(e.of_type(outputs, "status")):
        status["treatments"]["c"]["assigned"] += 40 * step
    assert "too many for “c”" in Watcher(design, outputs).warnings()["stray_assignments"]


def test_too_large_a_holdout_and_uneven_missing_outcomes_are_found_among_restricted_subjects():
    design = e.experiment(edition=2, **DESIGNS["holdout"])
    outputs = frail_trial(design, lost=lambda given: 0.4 if given["treatment"] == "c" else 0.1)
    for step, status in enumerate(e.of_type(outputs, "status")):
        status["treatments"]["a"]["assigned"] += 50 * step if step > 10 else 0
    warnings = Watcher(design, outputs).warnings()
    assert "“c”" in warnings["uneven_missing"] and "“a”" in warnings["stray_assignments"]


@pytest.mark.parametrize("seed", range(12))
def test_it_follows_amendments_from_any_file_whichever_topic_is_read_first(seed):
    table = messy_definition(seed)
    engine = Engine(first := Experiment.model_validate(table), e.SECRET)
    outputs = e.handle_all(engine, messy_feed(seed, 600, table))
    amendments = [each["experiment"] for each in outputs if "experiment" in each]
    last = Experiment.model_validate(amendments[-1]) if amendments else first
    expected = {status["bin"]: status for status in engine.status()}
    for file, early in ((first, "status"), (last, "status"), (first, "control"), (last, "control")):
        ordered = sorted(outputs, key=lambda each: each["type"] != early)
        watcher = Watcher(file, ordered + outputs[: len(outputs) // 2])
        assert not faults(watcher) and watcher.seen.experiment == last
        assert {bin: each["treatments"] for bin, each in watcher.seen.statuses.items()} == {
            bin: each["treatments"] for bin, each in expected.items()
        }
        page = View(watcher.seen, blind=False).page(START, "", 1)
        assert [each["name"] for each in page["treatments"]] == list(last.treatments)
        assert 2 * page["totals"]["assigned"] == sum(page["totals"].values())


def test_an_amended_ratio_or_holdout_raises_no_alarm():
    allocations = [{"ratio": {"a": 9}, "holdout": 0.5}, {}, {"ratio": {"b": 4}}, {"holdout": 0.2}]
    tables = [e.definition(edition=2, allocation=each) for each in allocations]
    engine, events = Engine(Experiment.model_validate(tables[0]), e.SECRET), []
    for n in range(2000):
        events += [e.arrival(n), e.boundary(n)] if n % 50 == 49 else [e.arrival(n)]
        events += [e.amend(n, tables[n // 500 + 1])] if n % 500 == 480 and n < 1500 else []
    outputs = e.handle_all(engine, events)
    assert len(e.of_type(outputs, "control")) == 3
    for table in tables:
        assert not faults(Watcher(Experiment.model_validate(table), outputs))


def test_a_blind_page_shows_no_value_difference_or_warning_event():
    design = e.experiment(edition=2)

    def shown(winner, blind):
        engine, outputs = Engine(design, e.SECRET), []
        for n in range(600):
            [given] = engine.handle(e.arrival(n))
            outputs += engine.handle(e.outcome(n, 7 if given["treatment"] == winner else 0))
            outputs += engine.handle(e.boundary(n)) if n % 100 == 99 else []
        outputs += e.handle_all(engine, [e.withdraw("w", "a"), *map(e.arrival, range(600))])
        return View(Watcher(design, outputs).seen, blind=blind).page(START, "", 1)

    assert shown("a", blind=True) == shown("b", blind=True)
    page = shown("b", blind=False)
    assert page["warning_events"].keys() == {"value_clipped", "treatment_withdrawn"}
    assert page["bins"][0]["treatments"][1]["shown"]["difference"].startswith("+100 percentage")


@pytest.mark.parametrize(
    ("design", "worse", "words", "plainly"),
    [
        ({}, 0.1, "e-value", "If “b” were as good as “a”, evidence this strong"),
        ({"elimination": {"rule": "asymptotic"}}, 0.1, "asymptotic e-value", "large-sample"),
        (
            {"elimination": {"margin": 0.9}},
            0.9,
            "that it is not 0.9 better",
            "were 0.9 better than",
        ),
        (
            {"welfare": {"kind": "sharpe", "min_variance": 0.05}},
            0.1,
            "at best",
            "most hopeful reading of “b”",
        ),
    ],
)
def test_each_kind_of_evidence_is_put_in_words(design, worse, words, plainly):
    design = e.experiment(edition=2, treatments=["a", "b"], **design)
    outputs = run_trial(
        design, 0, 12, 200, means=lambda it: 0.9 if it["treatment"] == "a" else worse
    )
    [elimination] = View(Watcher(design, outputs).seen, blind=False).page(0, "", 1)["eliminations"]
    assert words in elimination["shown"]["evidence"] and "–" not in str(elimination["shown"])
    assert plainly in elimination["shown"]["in_words"]


FEEDS = {
    None: lambda n: [e.outcome(n, n % 2)],
    "one_outcome_value": lambda n: [e.outcome(n, 1)] if n % 5 == 0 else [],
    "many_clipped": lambda n: [e.outcome(n, n % 10 / 8)],
    "many_rejected": lambda n: [e.outcome(n, n % 2 if n % 10 else "n/a")],
    "many_unknown_subjects": lambda n: [e.outcome(n if n % 10 else f"user {n}", n % 2)],
}


def feed(kind):
    events = [event for n in range(200) for event in (e.arrival(n), *FEEDS[kind](n))]
    return [*events, e.boundary(1), e.boundary(2)]


def status_of(folder, events, *options, **design):
    file, state = write_experiment(folder / "trial.toml", edition=2, **design), folder / "state"
    (folder / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    printed = invoke("run", file, folder / "events.jsonl", "--state", state)
    return invoke("status", file, "--state", state, *options), map(json.loads, printed.splitlines())


@pytest.mark.parametrize("kind", FEEDS)
def test_status_its_report_and_the_monitor_give_the_same_warning_of_a_wrong_feed(kind, tmp_path):
    shown, outputs = status_of(tmp_path, feed(kind), "--report", page := tmp_path / "page.html")
    warnings = Watcher(e.experiment(edition=2), outputs).warnings()
    assert list(warnings) == ([kind] if kind else [])
    assert shown.count("Warning: ") == len(warnings)
    for message in warnings.values():
        assert message in shown and message[:40] in page.read_text(encoding="utf-8")


def test_clicks_with_a_stand_in_are_a_sound_feed_and_a_restart_ends_a_warning():
    clicks = e.experiment(edition=2, outcome={"missing": 0})
    outputs = e.handle_all(Engine(clicks, e.SECRET), feed("one_outcome_value"))
    assert not Watcher(clicks, outputs).warnings()
    engine = Engine(clicks, e.SECRET)
    watcher = Watcher(clicks, e.handle_all(engine, feed("many_unknown_subjects")))
    assert watcher.warnings()
    watcher.read(*engine.handle(e.restart("r")), time=START + 1)
    assert not watcher.warnings()


def test_unknown_subjects_are_estimated_when_not_all_rejections_are_kept(monkeypatch):
    monkeypatch.setattr(background, "REJECTIONS_KEPT", 4)
    design = e.experiment(edition=2)
    outputs = e.handle_all(Engine(design, e.SECRET), feed("many_unknown_subjects"))
    assert Watcher(design, outputs).warnings()["many_unknown_subjects"].startswith("20 of 200")


def test_status_and_its_report_follow_amendments_from_the_first_file(tmp_path):
    outcome = {"range": [60, 220], "better": "lower", "label": "pressure", "unit": "mmHg"}
    first = {"treatments": ["a", "b"], "outcome": outcome, "covariates": {"age": {"cuts": [50]}}}
    recut = e.definition(edition=2, **first | {"covariates": {"age": {"cuts": [30]}}})
    wider = recut | {"treatments": ["a", "b", "c"]}
    events = []
    for n in range(300):
        events += [e.arrival(n, age=n % 90), e.outcome(n, 300 if n == 250 else 100 + n % 7)]
        events += [e.boundary(n)] if n % 50 == 49 else []
        events += {99: [e.amend(2, recut, restart=True)], 199: [e.amend(3, wider)]}.get(n, [])
    page = tmp_path / "page.html"
    shown, _ = status_of(
        tmp_path, [*events, e.exclude(299), e.finish(1)], "--report", page, **first
    )
    for text in (shown, page.read_text(encoding="utf-8").replace("&lt;", "<")):
        assert "age<30" in text and "age<50" not in text and "Mean pressure in mmHg" in text
        assert "clipped" in text.lower() and "Enrolment has finished" in text
    assert shown.count(" Difference of c from a: ") == 2 and "Difference from “a”" in text
