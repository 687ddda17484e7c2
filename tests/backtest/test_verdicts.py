"""Tables on which a replay could mislead, and what it says of them."""

import json
import re
from statistics import fmean, stdev

import joblib
import numpy as np
import pytest

from stream_alloc.backtest.backtest import backtest, default_runs
from stream_alloc.backtest.cells import CellWelfare
from stream_alloc.backtest.trial import Trial
from stream_alloc.policy import welfare_of
from stream_alloc.simulation.runner import in_parallel
from tests.support.cli import invoke
from tests.support.events import experiment
from tests.support.site import write_experiment

DESIGN = {"edition": 2, "treatments": ["a", "b"], "outcome": {"deadline": 0, "missing": "ignore"}}


def groups(count, **keys):
    return {"g": {"levels": list(range(count)), **keys}}


def outcome(**keys):
    return DESIGN["outcome"] | keys


def binary(prefix, ones, rows):
    return [f"{prefix},1"] * ones + [f"{prefix},0"] * (rows - ones)


@pytest.fixture
def replay(tmp_path):
    def replay(rows, *options, batches=10, **changes):
        file = write_experiment(tmp_path / "trial.toml", **DESIGN | changes)
        header = "g,arm,y" if "covariates" in changes else "arm,y"
        (tmp_path / "trial.csv").write_text("\n".join([header, *rows]))
        words = f"--treatment arm --outcome y --processes 1 --batch-size {len(rows) // batches}"
        printed = invoke(
            "replay", file, tmp_path / "trial.csv", *words.split(), "--runs", 5, *options
        )
        return json.loads(printed) if "--json" in options else printed

    return replay


def trial_of(bins, treatments, outcomes, batch_size):
    size, outcomes = len(bins), outcomes.astype(float)
    none = np.zeros(size, int)
    return Trial(bins, treatments, outcomes, outcomes, none > 0, none, None, batch_size, size, [])


def test_on_shuffled_tables_with_thin_bins_it_finds_no_gain():
    design = experiment(**DESIGN, covariates=groups(12), allocation={"method": "thompson"})
    rng = np.random.default_rng(0)
    bins = rng.integers(12, size=240)
    outcomes = rng.random(240) < 0.2 + bins / 20
    tables = (trial_of(bins, rng.permutation(240) % 2, outcomes, 120) for _ in range(30))
    results = [backtest(design, each, runs=5, seed=n, processes=1) for n, each in enumerate(tables)]
    gains = [each.welfare_gained.mean for each in results]
    error = stdev(gains) / len(gains) ** 0.5
    assert abs(fmean(gains)) < 3 * error
    assert fmean(each.welfare_gained_at_face_value for each in results) > 3 * error
    assert sum(each.welfare_gained_with_table_error[0] > 0 for each in results) <= 2


def test_held_out_rows_give_their_own_mean_and_an_unbiased_variance():
    values, cells = np.array([0.1, 0.5, 0.6, 1.0]), np.zeros(4, int)
    of_mean = CellWelfare(welfare_of(experiment(**DESIGN)), (1, 2), cells, values)
    halves = of_mean.held_out(np.array([0, 0, 1, 1]), 2)
    assert np.ravel(halves) == pytest.approx([0.3, 0.3, 0.8, 0.8])
    spread = experiment(**DESIGN, welfare={"kind": "variance"})
    singles = CellWelfare(welfare_of(spread), (1, 2), cells, values).held_out(np.arange(4), 4)
    assert np.mean(singles) == pytest.approx(-values.var(ddof=1))


def test_a_policy_that_loses_welfare_is_not_praised_and_no_count_is_negative(replay, tmp_path):
    rows = binary("a", 1330, 1900) + binary("b", 30, 100)
    printed = replay(rows, "--report", tmp_path / "page.html", "--split", "a=19", batches=3)
    assert "\nThis design would have done worse than the trial as it was run." in printed
    assert "already gave more of its subjects" in printed and "this design loses" in printed
    page = (tmp_path / "page.html").read_text()
    assert "more subjects get a clearly worse" in page and "fewer subjects" not in page + printed


def test_an_elimination_that_rests_on_three_rows_is_no_success(replay):
    rows = binary("a", 300, 600) + binary("b", 0, 3)
    result, printed = replay(rows, "--json"), replay(rows)
    assert result["bins"][0]["treatments"]["b"]["eliminated"] == 1
    assert "worse treatment" not in printed and "does not show “b” to be worse" in printed
    low, high = result["welfare_gained_beyond_even_split"]["range"]
    assert low < 0 < high


@pytest.mark.parametrize(
    ("ones", "rows", "differs"), [(150, 200, True), (104, 200, False), (9, 9, False)]
)
def test_the_best_differs_by_bin_only_on_clear_leads_and_enough_rows(replay, ones, rows, differs):
    table = binary("0,a", 160, 200) + binary("0,b", 40, 200)
    table += binary("1,a", rows - ones, rows) + binary("1,b", ones, rows)
    printed = replay(table, covariates=groups(2))
    assert ("The best treatment differs by bin" in printed) == differs
    assert ("leads may be luck" in printed) != differs
    assert "100% of runs drop “b”" in printed and "most runs" not in printed.lower()


def test_too_many_bins_are_named_as_the_cause_within_one_screen(replay):
    rows = [row for g in range(60) for row in binary(f"{g},a", 6, 10) + binary(f"{g},b", 4, 10)]
    printed = replay(rows, covariates=groups(60), batches=3)
    lines = printed.splitlines()
    assert "There are too many bins: each of the 60" in lines[3] and len(lines) <= 30
    assert "over all bins the treatments clearly differ" in lines[3] and "too small" not in printed
    balanced = replay(rows, "--json", covariates=groups(60, use="balance"), batches=1)
    assert [(each["bin"], each["rows"]) for each in balanced["bins"]] == [("all", 1200)]


@pytest.mark.parametrize(
    ("size", "deadline", "cause"),
    [(500, 8, "come too late"), (50, 0, "too few subjects"), (500, 0, "differences are too small")],
)
def test_other_causes_are_told_apart(replay, size, deadline, cause):
    rows = binary("a", size // 2, size) + binary("b", size // 2, size)
    assert cause in replay(rows, outcome=outcome(deadline=deadline)).splitlines()[3]


@pytest.mark.parametrize(
    ("keys", "welfare"),
    [
        ({"beyond_range": "clip"}, 23.2),
        ({"beyond_range": "reject"}, 20),
        ({"beyond_range": "reject", "missing": 0}, 20),  # never the stand-in
    ],
)
def test_outcomes_beyond_the_range_are_treated_as_live_and_their_bias_is_given(
    replay, keys, welfare
):
    rows, stated = ["a,10"] * 50 + ["b,20"] * 48 + ["b,520"] * 2, outcome(range=[0, 100], **keys)
    result = replay(rows, "--json", outcome=stated)
    assert result["bins"][0]["treatments"]["b"]["welfare"] == pytest.approx(welfare)
    bias = f"“b” from “a” is {welfare - 10:g} as counted here, and 30 with the values as written"
    assert bias in result["range_bias"]
    printed = replay(rows, outcome=stated)
    assert re.search(f"2 outcomes outside the range.*{bias}.*Compared with", printed, re.S)


def test_with_no_range_every_number_counts(replay):
    rows = ["a,-5", "a,5", "b,1e6", "b,3e6"] * 25
    result = replay(rows, "--json", elimination={"rule": "asymptotic"})
    assert [each["welfare"] for each in result["bins"][0]["treatments"].values()] == [0, 2e6]
    assert result["range_bias"] is None and result["notes"] == []


def test_missing_and_other_levels_have_bins_where_they_are_allowed(replay):
    rows = [f"{g},{arm},1" for g in ("0", "0", "7", "", "NA") for arm in "ab"] * 2
    result = replay(rows, "--json", covariates=groups(1, allow_missing=True, allow_other=True))
    sizes = {each["bin"]: each["rows"] for each in result["bins"]}
    assert sizes == {"g=0": 8, "g=(other)": 4, "g=(missing)": 8}
    strict = replay(rows, "--json", "--skip-invalid", covariates=groups(1, use="balance"))
    assert strict["subjects"] == 8 and "allow_other = true would keep it" in strict["notes"][0]
    assert "leaves out 12 rows (60%). Its figures are biased if" in " ".join(strict["warnings"])


def test_a_treatment_with_only_stand_ins_does_not_borrow_anothers_outcomes(replay):
    result = replay(["a,1", "a,", "b,", "b,"] * 20, "--json", outcome=outcome(missing=0))
    assert [each["welfare"] for each in result["bins"][0]["treatments"].values()] == [0.5, 0]


def test_outcomes_that_are_lost_unevenly_are_warned_of(replay):
    printed = replay(["a,1", "a,", "b,1", "b,0"] * 50)
    assert "missing for 50% of the subjects who got “a”, but for 0% of those who got “b”" in printed


def test_a_large_replay_has_fewer_runs_by_default():
    def runs(bins):
        rows = np.arange(2000)
        table = trial_of(rows % bins, rows % 2, rows % 2, 20)
        return default_runs(experiment(**DESIGN, covariates=groups(bins)), table)

    assert [runs(1), runs(50), runs(500)] == [200, 35, 15]


def test_large_arrays_reach_other_processes_without_temporary_files():
    tasks = [joblib.delayed(type)(np.zeros(300_000)) for _ in range(2)]
    assert list(in_parallel(tasks, 2)) == [np.ndarray, np.ndarray]  # and not a memory map
