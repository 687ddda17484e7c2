"""Small inputs for which the results once misled, or said nothing."""

import json

import pytest

from tests.support import events as e
from tests.support.cli import invoke
from tests.support.hillstrom import TRIALS
from tests.support.trials import Trial, find

CASES = TRIALS.with_name("cases")


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Runs a case's events, and then each further command, and gives the results."""
    if not CASES.exists():
        pytest.skip("the cases are not in ../shared/cases")
    monkeypatch.setenv("STREAM_ALLOC_SECRET", "keep this safe")

    def results_of(name, *commands):
        monkeypatch.chdir(CASES / name)
        source = "experiment.toml", "--state", tmp_path
        invoke(
            "run", *source, "events.jsonl" if (CASES / name / "events.jsonl").exists() else empty
        )
        for command, *arguments in commands:
            invoke(command, *source, *arguments)
        return json.loads(invoke("results", *source, "--json"))

    (empty := tmp_path.with_suffix(".jsonl")).touch()
    return results_of


def message_of(results, kind):
    [caution] = results["cautions"]
    assert caution["kind"] == kind
    return caution["message"]


def test_one_sided_exclusions(case):
    results = case("one-sided-exclusions")
    assert "47 of 1" in message_of(results, "uneven_exclusions") and results["ship"] is None
    assert find(results, "all", "new")["missing"]["bounds"][0] < 0.05


def test_balance_is_in_the_interval(case):
    row = find(case("balance-not-in-interval"), "all", "new")
    assert row["difference"] == pytest.approx(2.04, abs=0.01)
    assert row["final_interval"] == pytest.approx([1.1, 3.0], abs=0.05)


def test_a_whale_is_named_and_not_followed(case):
    results = case("whale")
    message = message_of(results, "outliers")
    assert "Subject “0” has the outcome 5,000" in message
    assert "“new” differs from “old” by +4.87 (+3.76 to +5.99)" in message
    assert results["ship"] is None


def test_a_control_that_is_always_zero(case):
    results = case("zero-control")
    row = find(results, "all", "new")
    assert row["difference"] == pytest.approx(55.1, abs=0.05) and row["verdict"] == "better"
    assert row["interval"][0] > 0 and row["relative"] is None and results["cautions"] == []


def test_subjects_who_return_after_a_restart(case):
    message = message_of(case("restart-returning-users"), "late_outcomes")
    assert "26 outcomes came for subjects of season 1" in message


def test_outcomes_with_nobody_enrolled(case):
    results = case("results-hide-unknown-subjects", ["send", "trial.csv"])
    assert "10 outcomes, and none" in message_of(results, "unknown_subjects")


def test_results_below_a_limit_of_detection(case, tmp_path):
    rows = (CASES / "below-detection" / "lab.csv").read_text().split()[1:]
    sent = [(subject, int(v) if v.isdigit() else v) for subject, v in (r.split(",") for r in rows)]
    events = [*(e.outcome(*each) for each in sent), e.boundary(1), e.boundary(2)]
    (file := tmp_path.with_suffix(".more.jsonl")).write_text("\n".join(map(json.dumps, events)))
    results = case("below-detection", ["run", file])
    assert "41 of " in message_of(results, "uneven_missing") and results["ship"] is None


def test_a_correction_says_that_its_subject_is_still_excluded(case):
    corrections = case("exclusion-cannot-be-undone")["corrections"]
    told = [(each["type"], each["still_excluded"]) for each in corrections]
    assert told == [("exclude", True), ("correction", True)]


def test_a_treatment_that_is_always_the_same_and_worse():
    def waited(treatment, who, batch, rng):
        return 30 if treatment == "b" else rng.gauss(10, 3)

    design = {"elimination": {"rule": "asymptotic"}, "outcome": {"better": "lower"}}
    row = Trial(waited, **design).run(1, 120).finish().comparison()
    assert row["verdict"] == "worse" and 15 < row["interval"][0] < 20 < row["interval"][1] < 25


def test_subjects_who_return_after_an_amendment_that_restarts():
    trial = Trial(lambda *_: 0)
    for n in range(30):
        trial.send(e.arrival(n))
    trial.send(
        e.amend("v2", trial.table | {"allocation": {"method": "random"}}) | {"restart": True}
    )
    for event in (*map(e.arrival, range(30)), *(e.outcome(n, 1) for n in range(30))):
        trial.send(event)
    message = message_of(trial.engine.results(), "late_outcomes")
    assert "30 outcomes came for subjects of season 1" in message
