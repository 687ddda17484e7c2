"""The monitor's overall comparison, against `results` and against the truth."""

import copy
import json
import random

import pytest
from pytest import approx
from scipy.special import ndtr

from stream_alloc import Engine, Experiment
from stream_alloc.analysis.intervals import Interval
from stream_alloc.monitor.chances import chances_of_best
from stream_alloc.monitor.overall import MOST_POINTS, Figure
from stream_alloc.monitor.view import View
from stream_alloc.presentation.axis import axis
from stream_alloc.presentation.differences import signed
from stream_alloc.reports import answer, of_status
from tests.monitor.trials import START, Watcher, after_compaction, drifting_trial, opening
from tests.support import events as e

PRESSURE = {"range": [60, 220], "better": "lower", "label": "pressure", "unit": "mmHg"}
TWO = {"treatments": ["a", "b"]}


def pressure(rng, given):
    level = 150 - given["batch"] + 9 * (given["bin"] == "group=x") - 6 * (given["treatment"] == "b")
    return None if rng.random() < 0.1 else min(220, max(60, rng.gauss(level, 15)))


def rising(gain):
    """A rate that climbs by 0.03 a batch, to which b adds `gain(bin)`."""

    def value(rng, given):
        extra = gain(given["bin"]) * (given["treatment"] == "b")
        return rng.random() < 0.05 + 0.03 * given["batch"] + extra

    return value


def rows(watcher):
    return {row["treatment"]: row for row in opening(watcher)["rows"]}


def results(engine):
    return {row["treatment"]: row for row in answer.overall(engine.results())}


def holds(row, truth):
    low, high = row["interval"]
    return low < truth < high


def width(row):
    return row["interval"][1] - row["interval"][0]


def lifetime_difference(engine, name):
    def mean(name):
        cells = [status["treatments"][name] for status in engine.status()]
        return sum(c["counted"] * c["mean"] for c in cells) / sum(c["counted"] for c in cells)

    return mean(name) - mean("a")


WITHDRAWAL = {3: [e.withdraw("w", "b")], 7: [e.reinstate("r", "b")]}
SAME = {
    "turns": ({}, {}),
    "ratio and holdout": ({"allocation": {"ratio": {"b": 3}, "holdout": 0.2}}, {}),
    "random": ({"allocation": {"method": "random"}, "control": "c"}, {}),
    "a stand-in": ({"outcome": PRESSURE | {"missing": 160}}, {}),
    "no range": ({"outcome": {"better": "lower"}, "elimination": {"rule": "asymptotic"}}, {}),
    "small bins": ({"covariates": {"group": {"levels": list(range(150))}}}, {}),
    "a withdrawal": ({}, {"between": WITHDRAWAL}),
    "a restart": ({}, {"between": {3: [e.restart("r")]}}),
    "exclusions": ({}, {"between": {n: [e.exclude(f"{n - 1}-{n}")] for n in range(2, 9)}}),
}


@pytest.mark.parametrize("name", SAME)
def test_with_every_status_and_fixed_chances_it_is_the_comparison_of_results(name):
    changes, options = SAME[name]
    design = e.experiment(**{"edition": 2, "outcome": PRESSURE, "covariates": e.GROUPS} | changes)
    engine, outputs = drifting_trial(design, 0, 12, 60, pressure, **options)
    watcher, whole = Watcher(design, outputs + outputs[:20]), engine.results()
    for expected in answer.overall(whole):
        row = rows(watcher)[expected["treatment"]]
        for field in ("subjects", "difference", "interval"):
            assert row[field] == approx(expected[field], rel=1e-6)
        assert row["verdict"] == expected["verdict"]
    assert opening(watcher)["headline"] == answer.headline(whole)
    assert answer.summary(design, whole)[0].startswith(opening(watcher)["summary"])


def test_a_batch_in_which_the_odds_changed_is_left_out_and_the_page_says_so():
    design = e.experiment(edition=2, outcome=PRESSURE)
    engine, outputs = drifting_trial(design, 0, 12, 60, pressure, between=WITHDRAWAL, at=30)
    watcher = Watcher(design, outputs)
    assert rows(watcher)["b"]["subjects"] < results(engine)["b"]["subjects"]
    assert rows(watcher)["c"]["subjects"] == results(engine)["c"]["subjects"]
    assert "leaves out up to 60 subjects" in " ".join(opening(watcher)["notes"])


def test_edition_1_has_the_same_difference_and_for_a_rate_the_same_interval():
    design = e.experiment(covariates=e.GROUPS, outcome={"range": [60, 220], "deadline": 1})
    engine, outputs = drifting_trial(design, 0, 12, 60, pressure)
    row, expected = rows(Watcher(design, outputs))["b"], results(engine)["b"]
    assert row["difference"] == approx(expected["difference"])
    assert 1 <= width(row) / width(expected) < 1.3

    design = e.experiment(covariates=e.GROUPS)
    engine, outputs = drifting_trial(design, 0, 12, 60, rising(lambda bin: 0.1))
    assert rows(Watcher(design, outputs))["b"]["interval"] == approx(
        results(engine)["b"]["interval"]
    )


def test_a_welfare_that_weighs_risk_decides_the_verdict():
    def value(rng, given):
        return rng.uniform(0.1, 0.9) if given["treatment"] == "a" else rng.uniform(0.4, 0.6)

    welfare = {"kind": "mean_variance", "risk_aversion": 8}
    design = e.experiment(edition=2, welfare=welfare, **TWO)
    engine, outputs = drifting_trial(design, 0, 6, 60, value)
    row, expected = rows(Watcher(design, outputs))["b"], results(engine)["b"]
    assert holds(row, 0) and row["verdict"] == "better" and row["chance_of_best"] > 0.99
    assert row["welfare"]["difference"] == approx(expected["welfare"]["difference"])
    assert width(row["welfare"]) == approx(width(expected["welfare"]), rel=0.1)


@pytest.fixture(scope="module", params=[1, 2])
def early_elimination(request):
    """b gains 0.45 in one bin of three, where a soon goes. The rate climbs on."""
    design = e.experiment(edition=request.param, covariates=e.GROUPS, **TWO)
    engine, outputs = drifting_trial(design, 0, 16, 240, rising(lambda bin: 0.45 * ("=x" in bin)))
    assert e.of_type(outputs, "elimination")[0]["batch"] < 8
    return design, engine, outputs


def test_a_bin_that_was_randomised_for_longer_weighs_no_more(early_elimination):
    design, engine, outputs = early_elimination
    watcher = Watcher(design, outputs)
    row = rows(watcher)["b"]
    assert holds(row, 0.15) and row["interval"] == approx(results(engine)["b"]["interval"])
    assert lifetime_difference(engine, "b") > 0.2, "totals would mislead"
    assert "cut the comparison short" in " ".join(opening(watcher)["notes"])


@pytest.mark.parametrize("upto", [None, 30])
def test_after_compaction_it_stays_right_or_says_that_it_cannot_tell(early_elimination, upto):
    design, engine, outputs = early_elimination
    watcher = after_compaction(design, outputs, upto)
    row, shown = rows(watcher)["b"], opening(watcher)
    assert "older statuses are gone" in shown["history"]["note"]
    if design.control:
        assert holds(row, 0.15) and width(row) < 1.5 * width(results(engine)["b"])
        assert "In 1 bin, older statuses are gone" in " ".join(shown["notes"])
    else:
        assert row["difference"] is None and row["chance_of_best"] is None
        assert row["shown"]["verdict"] == "cannot tell" and "randomised together" in row["note"]


def test_compaction_costs_nothing_while_the_chances_have_never_changed():
    design = e.experiment(covariates=e.GROUPS)
    engine, outputs = drifting_trial(design, 0, 8, 60, rising(lambda bin: 0.1))
    row = rows(after_compaction(design, outputs))["b"]
    assert row["interval"] == approx(results(engine)["b"]["interval"])


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_drift_under_thompson_does_not_mislead_at_any_look(edition, seed):
    design = e.experiment(edition=edition, allocation={"method": "thompson"}, **TWO)
    engine, outputs = drifting_trial(design, seed, 25, 100, rising(lambda bin: 0.05))
    shown = opening(Watcher(design, outputs))
    bars = [bar for bar in shown["history"]["differences"][0]["bars"] if bar]
    assert bars and all(bar["low"] < 0.05 < bar["high"] for bar in bars)
    row, expected = shown["rows"][1], results(engine)["b"]
    if expected["interval"]:  # it has none where a is starved at once
        assert abs(row["difference"] - expected["difference"]) < width(expected) / 4


def test_subjects_with_an_allowed_list_do_not_flatter_what_they_cannot_have():
    frail = set()

    def arrive(rng):
        frail.clear()
        frail.update("ab" if rng.random() < 0.5 else "")
        return {"allowed": sorted(frail)} if frail else {}

    design = e.experiment(edition=2)
    engine, outputs = drifting_trial(
        design, 0, 10, 150, lambda rng, _: rng.random() < (0.1 if frail else 0.9), arrive=arrive
    )
    row = rows(Watcher(design, outputs))["c"]
    assert lifetime_difference(engine, "c") > 0.3 and holds(row, 0) and width(row) < 0.4


def test_quick_outcomes_wait_for_the_rest_of_their_batch():
    """Successes come at once, and failures three batches later."""
    covariates = {"group": {"levels": list(range(60))}}
    design = e.experiment(edition=2, covariates=covariates, outcome={"deadline": 3}, **TWO)
    engine, outputs = drifting_trial(
        design, 0, 4, 80, rising(lambda bin: 0.5), delay=lambda success: 0 if success else 3
    )
    row = rows(Watcher(design, outputs))["b"]
    assert (
        row["subjects"] <= results(engine)["b"]["subjects"] < e.totals(engine.status())["counted"]
    )


def test_a_correction_after_counting_reaches_only_results():
    design = e.experiment(edition=2, outcome=PRESSURE, **TWO)
    engine, outputs = drifting_trial(design, 0, 6, 40, pressure)
    before = results(engine)["b"]["difference"]
    outputs += e.handle_all(engine, [e.correction("1-1", "fix", 220)])
    assert rows(Watcher(design, outputs))["b"]["difference"] == approx(before)
    assert results(engine)["b"]["difference"] != approx(before)


@pytest.mark.parametrize("first", ["status", "control"])
def test_an_amendment_of_what_is_measured_is_followed_whichever_topic_comes_first(first):
    tables = [e.definition(edition=2, outcome=PRESSURE | {"missing": m}) for m in ("ignore", 220)]
    designs = list(map(Experiment.model_validate, tables))
    between = {2: [e.amend("v2", tables[1], restart=True)]}
    engine, outputs = drifting_trial(designs[0], 0, 12, 60, pressure, between=between)
    expected = results(engine)["b"]
    for design in designs:
        row = rows(Watcher(design, sorted(outputs, key=lambda each: each["type"] != first)))["b"]
        assert row["difference"] == approx(expected["difference"], abs=width(expected) / 8)


def test_a_late_treatment_is_compared_with_its_contemporaries_and_a_withdrawn_one_cannot_be_best():
    design = e.experiment(edition=2, treatments=["a", "c"])
    wider = e.definition(edition=2, treatments=["a", "c", "b"])
    between = {12: [e.amend("v2", wider)], 20: [e.withdraw("w", "c")]}
    engine, outputs = drifting_trial(design, 0, 20, 80, rising(lambda bin: 0), between=between)
    found = rows(Watcher(design, outputs))
    assert lifetime_difference(engine, "b") > 0.12 and holds(found["b"], 0)
    assert found["b"]["interval"] == approx(results(engine)["b"]["interval"])
    assert found["c"]["withdrawn"] and found["c"]["chance_of_best"] is None
    assert found["a"]["chance_of_best"] + found["b"]["chance_of_best"] == approx(1)


def test_the_chances_of_being_best_allow_for_the_shared_control():
    def figure(value):
        return Figure(value, Interval(0, 0), value, 2.0, 1.0)

    alike = chances_of_best({"b": figure(0), "c": figure(0)}, "a", 1)
    assert alike == approx(dict.fromkeys("abc", 1 / 3))
    assert chances_of_best({"b": figure(2)}, "a", -1)["b"] == approx(ndtr(-(2**0.5)), abs=1e-3)


def test_a_treatment_that_came_back_is_marked():
    design = e.experiment(edition=2)
    engine, outputs = drifting_trial(design, 0, 3, 150, lambda _, it: it["treatment"] == "c")
    outputs += engine.handle(e.withdraw("w", "c"))
    page = View(Watcher(design, outputs).seen, blind=False).page(START, "", 1)
    states = [cell["shown"]["state_in_words"] for cell in page["bins"][0]["treatments"]]
    assert states == ["returned", "returned", "withdrawn"]
    assert [each["returned_bins"] for each in page["treatments"]] == [1, 1, 0]
    assert page["overall"]["summary"].endswith("“c” is withdrawn.")
    report = of_status.findings(design, engine.status(), is_partial=False)
    assert "brought back: “a” and “b”" in report.summary[-1]


def test_a_long_history_is_thinned_evenly_and_the_shares_follow_the_allocation():
    design = e.experiment(**TWO)
    between = {200: [e.withdraw("w", "b")]}
    _, outputs = drifting_trial(design, 0, 400, 2, lambda rng, _: rng.random(), between=between)
    history = opening(Watcher(design, outputs))["history"]
    batches, steps = history["batches"], history["allocation"]
    assert (batches[0], batches[-1]) == (1, 400) and MOST_POINTS / 2 <= len(batches) <= MOST_POINTS
    assert max(step["to"] - step["after"] for step in steps) <= 16
    assert steps[1]["shares"] == [0.5, 0.5] and steps[-1]["shares"] == [1, 0]


def test_odd_figures_in_a_status_never_break_the_page():
    design, rng = e.experiment(edition=2, covariates=e.GROUPS), random.Random(0)
    _, outputs = drifting_trial(design, 0, 4, 60, rising(lambda bin: 0.1))
    for _ in range(60):
        spoilt = copy.deepcopy(outputs)
        cell = rng.choice(spoilt)["treatments"][rng.choice("abc")]
        for field in rng.sample([name for name in cell if type(cell[name]) in (int, float)], 3):
            odd = [0, -1, 10**6] + [1e300, -1e300, 1e-300] * isinstance(cell[field], float)
            cell[field] = rng.choice(odd)
        json.dumps(opening(Watcher(design, spoilt)), allow_nan=False)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([-0.31, 0.1], ["-0.3", "-0.2", "-0.1", "0", "+0.1"]),
        ([0, None, 12_000], ["0", "+5,000", "+10,000"]),
        ([100, 100.9], ["+100", "+101"]),
        ([3, 3], None),
        ([], None),
    ],
)
def test_an_axis_has_round_and_distinct_ticks(values, labels):
    found = axis(values, signed)
    assert (found and [tick["label"] for tick in found["ticks"]]) == labels


def test_before_any_outcome_it_says_so():
    design = e.experiment(edition=2)
    outputs = e.handle_all(Engine(design, e.SECRET), [e.arrival(1), e.boundary(1)])
    for watcher in (Watcher(design), Watcher(design, outputs)):
        assert "cannot yet compare" in opening(watcher)["headline"]
        assert {row["chance_of_best"] for row in rows(watcher).values()} == {None}
