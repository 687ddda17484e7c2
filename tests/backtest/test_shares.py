"""What a trial itself found, and tables whose shares of the treatments could mislead a replay."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ttest_ind
from statsmodels.stats.proportion import confint_proportions_2indep

from stream_alloc.backtest.as_run import AsRun
from stream_alloc.backtest.finding import finding_of
from stream_alloc.backtest.resampling import TableWorld
from stream_alloc.backtest.trial import Trial
from tests.support import events as e
from tests.support import trials
from tests.support.cli import invoke
from tests.support.site import write_experiment

DESIGN = {
    "edition": 2,
    "treatments": ["old", "new"],
    "outcome": {"deadline": 0, "missing": "ignore"},
}


def binary(prefix, ones, rows):
    return [f"{prefix},1"] * ones + [f"{prefix},0"] * (rows - ones)


def ramp(early, late, early_new=None):
    """Equal treatments. "new" goes from a tenth to a half as the rate rises from 0.1 to 0.4."""
    rows = binary(f"{early},old", 90, 900) + binary(f"{early_new or early},new", 10, 100)
    return rows + binary(f"{late},old", 200, 500) + binary(f"{late},new", 200, 500)


@pytest.fixture
def replay(tmp_path):
    def replay(header, rows, *options, as_json=True, code=0, **changes):
        file = write_experiment(tmp_path / "trial.toml", **DESIGN | changes)
        (tmp_path / "trial.csv").write_text("\n".join([header, *rows]))
        words = ["--treatment", "arm", "--outcome", "y", "--runs", 5, "--processes", 1, *options]
        words += [] if "--cohort" in options else ["--batch-size", 200]
        words += ["--json"] if as_json else []
        printed = invoke("replay", file, tmp_path / "trial.csv", *words, code=code)
        return json.loads(printed) if as_json and not code else printed

    return replay


def assert_equal_and_no_gain(result, rate=0.25):
    [compared], [bin] = result["trial"]["comparisons"], result["bins"]
    assert (compared["mean"], compared["control_mean"]) == pytest.approx((rate, rate))
    assert (compared["difference"], compared["verdict"]) == (0, "unclear")
    assert [each["welfare"] for each in bin["treatments"].values()] == pytest.approx([rate, rate])
    assert not any(each["clearly_worse_than"] for each in bin["treatments"].values())
    low, high = result["welfare_gained_with_table_error"]
    assert low < 0 < high and result["welfare_gained_at_face_value"] == 0
    assert result["trial"]["doubts"] == []


def test_it_starts_with_what_the_trial_found_in_the_terminal_the_page_and_the_json(
    replay, tmp_path
):
    rows, page = binary("new", 52, 307) + binary("old", 27, 295), tmp_path / "page.html"
    printed = replay("arm,y", rows, "--report", page, as_json=False)
    headline, figures, _, design, *_ = printed.splitlines()
    assert headline == "The trial itself found “new” better than “old”."
    assert "16.9% (52 of 307) with “new”, against 9.15% (27 of 295) with “old”" in figures
    assert "interval is 2.4 to 13.2 percentage points higher" in figures
    assert design.startswith("This design would have gained little or nothing from what")
    assert figures in page.read_text().partition("<main>")[0]
    result = replay("arm,y", rows)
    assert next(iter(result)) == "trial" and result["trial"]["summary"] == f"{headline} {figures}"
    [compared] = result["trial"]["comparisons"]
    expected = confint_proportions_2indep(52, 307, 27, 295, method="newcomb")
    assert compared["interval"] == pytest.approx(expected)


def test_a_measure_gets_welchs_interval_allowing_for_the_number_of_treatments(replay):
    rng, means = np.random.default_rng(0), {"old": 150, "new": 140, "other": 150}
    values = {name: rng.normal(mean, 10, 40).round(1) for name, mean in means.items()}
    rows = [f"{name},{value}" for name, own in values.items() for value in own]
    pressure = DESIGN["outcome"] | {"range": [60, 220], "better": "lower", "unit": "mmHg"}
    found = replay("arm,y", rows, treatments=[*means], outcome=pressure)["trial"]
    assert found["summary"].startswith("The trial itself found “new” better than “old”. The mean")
    assert [each["verdict"] for each in found["comparisons"]] == ["better", "unclear"]
    expected = ttest_ind(values["new"], values["old"], equal_var=False).confidence_interval(0.975)
    assert found["comparisons"][0]["interval"] == pytest.approx(tuple(expected))


def test_shares_that_differ_by_bin_do_not_reverse_the_trials_answer(replay):
    rows = binary("f,old", 540, 900) + binary("f,new", 70, 100)
    rows += binary("m,old", 10, 100) + binary("m,new", 180, 900)
    found = replay("sex,arm,y", rows, covariates={"sex": {"levels": ["f", "m"]}})["trial"]
    assert found["comparisons"][0]["difference"] == pytest.approx(0.1)
    assert "compared within bins" in found["summary"]


@pytest.mark.parametrize(
    ("column", "early", "late"),
    [("week", 1, 2), ("Signup Date", "31/01/2026", "01/02/2026"), ("phase", "phase 9", "phase 10")],
)
def test_a_ramp_is_warned_of_and_its_cohorts_correct_it(replay, column, early, late):
    header, rows = f"{column},arm,y", ramp(early, late)
    headline, _, _, doubt, *_ = replay(header, rows, as_json=False).splitlines()
    assert headline.endswith("but its table may mislead.")
    assert f"shares change with “{column}”: that of “new” is between 10% and 50%" in doubt
    result = replay(header, rows, "--cohort", column)
    assert_equal_and_no_gain(result)
    random.Random(0).shuffle(rows)
    assert replay(header, rows, "--cohort", column) == result


def test_steady_shares_are_neither_weighted_nor_doubted(replay):
    rows = [row for n in (1, 2) for arm in ("old", "new") for row in binary(f"{n},{arm}", n, 50)]
    for options in ([], ["--cohort", "week"]):
        found = replay("week,arm,y", rows, *options)["trial"]
        assert found["doubts"] == [] and "3% (3 of 100)" in found["summary"]


def test_a_treatment_that_began_late_is_compared_only_from_then_on(replay):
    rows = [row for row in ramp(1, 2) if not row.startswith("1,new")]
    found = replay("week,arm,y", rows, "--cohort", "week")["trial"]
    [compared] = found["comparisons"]
    assert (compared["difference"], compared["control_outcomes"]) == (0, 500)
    assert "“new” was not given at all in some cohorts, which hold 47%" in found["doubts"][0]


def test_an_uneven_split_is_doubted_unless_it_was_meant(replay, tmp_path):
    rows, page = binary("old", 200, 1000) + binary("new", 200, 600), tmp_path / "page.html"
    [doubt] = replay("arm,y", rows, "--report", page)["trial"]["doubts"]
    assert "meant to be even, about 400 rows of “new” are lost" in doubt
    assert "anywhere from 20% to 60%, against 20% for “old”" in doubt
    assert "which is unlikely to be chance" in page.read_text().partition("Compared with")[0]
    assert replay("arm,y", rows, "--split", "old=5,new=3")["trial"]["doubts"] == []
    assert (
        replay("arm,y", rows, allocation={"ratio": {"old": 5, "new": 3}})["trial"]["doubts"] == []
    )
    [doubt] = replay("arm,y", rows, "--split", "old=2")["trial"]["doubts"]
    assert "about 200 rows of “old” are lost" in doubt
    assert "treatment 'odd'" in replay("arm,y", rows, "--split", "odd=2", code=2)


@pytest.mark.parametrize(
    ("column", "options"), [("probability", []), ("Propensity", []), ("p", ["--probability", "p"])]
)
def test_a_bandits_log_is_weighted_by_its_probabilities(replay, column, options):
    result = replay(f"{column},arm,y", ramp(0.9, 0.5, 0.1), *options)
    assert_equal_and_no_gain(result)
    assert f"“{column}” is taken as each subject’s chance" in result["trial"]["summary"]


def test_a_column_that_is_not_the_chance_of_the_treatment_given_is_not_trusted(replay):
    header, rows = "probability,arm,y", ramp(0.1, 0.5)  # the chance of "new", in every row
    found = replay(header, rows)["trial"]
    assert "“probability” is not used" in found["doubts"][0] and not found["is_adjusted"]
    [doubt] = replay(header, rows, "--probability", "probability")["trial"]["doubts"]
    assert "the rows of “old” stand for 500% of the subjects" in doubt
    assert "probability" not in replay(header, rows, "--probability", "")["trial"]["doubts"][0]
    message = replay(header, ["0,old,1", *rows], "--probability", "probability", code=2)
    assert "row 2: probability must be above 0" in message


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_an_export_is_known_and_a_change_of_its_ratio_is_allowed_for(tmp_path, monkeypatch, suffix):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    file = write_experiment(tmp_path / "t.toml", **DESIGN, allocation={"ratio": {"old": 9}})
    events = [e.arrival("tester") | {"forced": "new"}, e.outcome("tester", 1)]
    for n in range(2000):
        if n == 1000:
            events += [
                e.boundary(1),
                {"type": "amend", "id": "a", "experiment": e.definition(**DESIGN)},
            ]
        events += [e.arrival(n), e.outcome(n, n >= 1000)]
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, [*events, e.boundary(2)])))
    state, table = ["--state", tmp_path / "state"], tmp_path / f"export.{suffix}"
    invoke("run", file, tmp_path / "events.jsonl", *state)
    invoke("export", file, *state, "--output", table)
    words = "--treatment treatment --outcome outcome --runs 5 --processes 1 --batch-size 500 --json"
    result = json.loads(invoke("replay", file, table, *words.split()))
    [compared], [bin] = result["trial"]["comparisons"], result["bins"]
    assert compared["difference"] == 0 and "is an export" in result["trial"]["summary"]
    assert (result["rows"], result["subjects"], result["trial"]["doubts"]) == (2001, 2000, [])
    for each in bin["treatments"].values():  # the plain means are 0.36 and 0.83
        assert each["welfare"] == pytest.approx(0.5, abs=0.02) and not each["clearly_worse_than"]


def test_an_exports_eliminated_treatment_is_compared_only_while_it_was_given(tmp_path):
    def outcome(treatment, covariates, batch, rng):  # everyone improves once "b" has gone
        return (0.5 if batch > 4 else 0) + (0.4 if treatment == "a" else 0)

    run = trials.Trial(outcome, outcome={"deadline": 0, "missing": "ignore"}).run(8, 100)
    file, *state = run.saved(tmp_path)
    invoke("export", file, *state, "--output", table := tmp_path / "export.csv")
    words = "--treatment treatment --outcome outcome --runs 2 --processes 1 --batch-size 400 --json"
    found = json.loads(invoke("replay", file, table, *words.split()))["trial"]
    assert found["comparisons"][0]["difference"] == pytest.approx(-0.4)
    assert "the rows of “b” stand for" in found["doubts"][0]


def test_clean_trials_are_seldom_doubted_or_weighted():
    design, found = e.experiment(**DESIGN), []
    for seed in range(300):
        rng, trial = np.random.default_rng(seed), slow_ramp(seed, "times", rows=400, bins=6)
        weeks = rng.integers(30, size=400)
        as_run = AsRun(periods=weeks) if seed % 2 else AsRun(other_times={"week": weeks})
        trial = replace(trial, treatments=rng.integers(2, size=400), as_run=as_run)
        found.append(finding_of(design, trial))
    assert sum(bool(each.doubts) or each.is_adjusted for each in found) <= 4


def slow_ramp(seed, recorded, rows=1500, bins=1):
    """The share of "new" and the rate rise with every subject, and "new" adds 0.05."""
    rng, none = np.random.default_rng(seed), np.zeros(rows, int)
    chances = np.linspace(0.15, 0.85, rows)
    given = np.where(rng.random(rows) < chances, 1, 0)
    outcomes = (rng.random(rows) < np.linspace(0.1, 0.5, rows) + 0.05 * given).astype(float)
    as_run = {
        "times": AsRun(periods=np.arange(rows)),
        "probabilities": AsRun(probabilities=np.where(given, chances, 1 - chances)),
    }[recorded]
    bin_of = rng.integers(bins, size=rows)
    return Trial(bin_of, given, outcomes, outcomes, none > 0, none, None, 100, rows, [], as_run)


@pytest.mark.parametrize("recorded", ["times", "probabilities"])
def test_weighted_intervals_hold_the_truth_as_often_as_they_say(recorded):
    design = e.experiment(**DESIGN)
    found = [finding_of(design, slow_ramp(seed, recorded)).comparisons[0] for seed in range(400)]
    assert np.mean([each.difference for each in found]) == pytest.approx(0.05, abs=0.005)
    held = np.mean([each.interval[0] <= 0.05 <= each.interval[1] for each in found])
    assert held == pytest.approx(0.95, abs=0.025)


def test_runs_draw_outcomes_by_their_weights():
    world = TableWorld(e.experiment(**DESIGN), slow_ramp(0, "probabilities"))
    for treatment in (0, 1):  # each plain mean is about 0.05 away
        drawn = world.treat(np.random.default_rng(0), 0, 0, treatment, 100_000)
        assert drawn[0].summary().mean == pytest.approx(
            world.cells.welfare[0, treatment], abs=0.005
        )


def test_thin_bins_are_valued_by_the_weights_too():
    levels = {name: {"levels": list(range(40))} for name in "gh"}
    design = e.experiment(**DESIGN, covariates=levels, allocation={"method": "pooled"})
    world = TableWorld(design, slow_ramp(0, "probabilities", rows=20_000, bins=1600))
    tables = world.cells.held_out(world.cells.deal(5, np.random.default_rng(0)), 5)
    effects = np.mean(tables, axis=0) @ [-1, 1]
    assert world.is_thin.all()  # and the plain difference is 0.14
    assert np.average(effects, weights=world.rows.sum(axis=1)) == pytest.approx(0.05, abs=0.02)
