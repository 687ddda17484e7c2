"""Replays of small tables whose answers can be worked out by hand, and of three real trials."""

import json
import random
from math import sqrt

import pytest

from stream_alloc import Engine
from tests.support.cli import invoke
from tests.support.events import SECRET, arrival, boundary, experiment, of_type, outcome
from tests.support.hillstrom import TRIALS
from tests.support.site import write_experiment

TWO = {"treatments": ["a", "b"]}
SEXES = {"sex": {"levels": ["f", "m"]}}
UNDECIDED = "Little or nothing can be decided from this trial"


@pytest.fixture
def replay(tmp_path):
    def replay(rows, *options, header="arm,y", runs=4, code=0, **changes):
        file = write_experiment(tmp_path / "trial.toml", **TWO | changes)
        (tmp_path / "trial.csv").write_text("\n".join([header, *rows]))
        words = ["--treatment", "arm", "--outcome", "y", "--runs", runs, "--processes", 1, "--json"]
        printed = invoke("replay", file, tmp_path / "trial.csv", *words, *options, code=code)
        return printed if code else json.loads(printed)

    return replay


def binary(prefix, ones, rows):
    return [f"{prefix},1"] * ones + [f"{prefix},0"] * (rows - ones)


def cell(result, treatment, bin=0):
    return result["bins"][bin]["treatments"][treatment]


def engines_elimination_batch(delay):
    """In batches of 4, where a always gives 1 and b always 0."""
    engine, given = Engine(experiment(**TWO, outcome={"deadline": 3}), SECRET), []
    for batch in range(100):
        given.append([engine.handle(arrival(f"{batch}-{n}"))[0] for n in range(4)])
        for each in given[batch - delay] if batch >= delay else ():
            engine.handle(outcome(each["subject"], each["treatment"] == "a"))
        for elimination in of_type(engine.handle(boundary(batch)), "elimination"):
            return elimination["batch"]
    raise AssertionError("the engine eliminated nothing")


@pytest.mark.parametrize("delay", [0, 3])
def test_it_eliminates_when_the_engine_does_and_gains_over_the_trials_own_shares(replay, delay):
    rows = ["a,1"] * 100 + ["b,0"] * 300
    result = replay(rows, "--batch-size", 4, "--delay", delay, outcome={"deadline": 3})
    batch = engines_elimination_batch(delay)
    assert cell(result, "b")["eliminated_at_batch"]["interval"] == [batch, batch]
    assert cell(result, "b")["eliminated_at_subjects"]["mean"] == 4 * batch
    assert result["regret_as_run"] == 300 and result["welfare_gained_by_even_split"] == 100
    assert result["welfare_gained"]["mean"] == 300 - 2 * batch
    assert result["fewer_on_worse_treatment"]["mean"] == 300 - 2 * batch


def test_where_lower_is_better_the_gain_is_in_the_outcomes_own_units(replay):
    weeks = {"range": [0, 50], "better": "lower", "deadline": 0}
    result = replay(["a,40"] * 200 + ["b,10"] * 200, outcome=weeks)
    assert result["bins"][0]["best"] == "b" and cell(result, "a")["eliminated"] == 1
    assert result["welfare_gained"]["mean"] == pytest.approx(
        30 * (200 - cell(result, "a")["assigned"])
    )


def test_unequal_allocation_does_not_reverse_the_answer_and_sorting_changes_nothing(replay):
    # Simpson's paradox: b is better in each bin, and a looks better overall.
    rows = binary("f,a", 540, 900) + binary("f,b", 90, 100)
    rows += binary("m,a", 10, 100) + binary("m,b", 360, 900)
    options = {"header": "sex,arm,y", "covariates": SEXES}
    result = replay(rows, **options)
    assert [cell(result, "a", bin)["eliminated"] for bin in (0, 1)] == [1, 1]
    assert [cell(result, "b", bin)["welfare"] for bin in (0, 1)] == pytest.approx([0.9, 0.4])
    random.Random(0).shuffle(rows)
    assert replay(rows, **options) == result
    assert replay(rows, "--seed", 1, **options)["regret"] != result["regret"]


def test_the_range_holds_the_tables_own_error_where_all_runs_agree(replay):
    # One batch, so every run splits evenly and moves 400 subjects from b to a.
    result = replay(binary("a", 55, 100) + binary("b", 450, 900), "--batch-size", 1000)
    assert result["welfare_gained"]["interval"] == pytest.approx([20, 20])
    error = 400 * sqrt(0.55 * 0.45 / 100 + 0.25 / 900)
    # The jackknife's own standard error is about 7% of its result, or 0.14 deviations here.
    expected = pytest.approx([20 - 1.96 * error, 20 + 1.96 * error], abs=0.4 * error)
    assert result["welfare_gained_with_table_error"] == expected
    assert result["summary"] == UNDECIDED


def test_a_real_effect_is_far_beyond_what_shuffled_tables_give(replay):
    rows = binary("a", 450, 500) + binary("b", 50, 500)
    result = replay(rows, "--batch-size", 50, runs=40, allocation={"method": "thompson"})
    luck = max(map(abs, result["welfare_gained_by_chance"]["interval"]))
    assert result["shuffles"] == 2 and luck < result["welfare_gained_with_table_error"][0] / 5
    assert result["summary"] == "This design would have dropped a worse treatment"


def test_cohorts_are_batches_and_keep_their_own_mix_of_bins(replay):
    rows = ["10,m,a,1", "10,m,b,0"] * 40 + ["9,f,a,1", "9,f,b,0"] * 30
    options = {"header": "week,sex,arm,y", "covariates": SEXES}
    result = replay(rows, "--cohort", "week", "--delay", 0, **options)
    times = [cell(result, "b", bin)["eliminated_at_subjects"]["mean"] for bin in (0, 1)]
    assert result["batches"] == 2 and times == [60, 140]


def test_a_batch_waits_for_its_slowest_outcome_and_a_late_one_is_never_seen(replay):
    def with_days(days):
        timing = ["--batch-size", 100, "--delay-column", "days", "--batch-length", 7]
        rows = ["a,1,0", f"b,0,{days}"] * 500
        return replay(rows, *timing, header="arm,y,days", outcome={"deadline": 3})

    assert [cell(with_days(d), "b")["eliminated_at_batch"]["mean"] for d in (0, 7, 8)] == [1, 2, 3]
    late = with_days(22)
    assert cell(late, "b")["eliminated"] == 0 and cell(late, "b")["welfare"] == 0
    assert late["notes"][0].startswith("500 rows with an outcome after the deadline")


@pytest.mark.parametrize(("missing", "welfare"), [("ignore", 0.5), (0, 0.25)])
def test_codes_are_recoded_or_missing_as_the_experiment_says(replay, missing, welfare):
    rows = ["a,Alive", "a,dead", "a,9.0", "a,", "b,dead"]
    codes = ["--recode", "alive=1,dead=0", "--missing", 9]
    result = replay(rows, *codes, outcome={"deadline": 0, "missing": missing})
    assert (cell(result, "a")["outcomes"], cell(result, "a")["welfare"]) == (2, welfare)
    assert result["notes"] == ["2 rows with a missing outcome (first at row 4)"]


def test_thin_and_empty_cells_are_warned_of_and_invent_no_difference(replay):
    rows = binary("f,a", 20, 40) + binary("f,b", 20, 40) + binary("m,a", 2, 5)
    result = replay(rows, header="sex,arm,y", covariates=SEXES)
    assert (
        "In 2 cases, a treatment has fewer than 30" in result["warnings"][1]
        and "“b” in “sex=m”" in result["warnings"][1]
    )
    assert cell(result, "b", 1)["welfare"] is None and result["regret"]["mean"] == 0


def test_a_few_bad_rows_are_reported_and_many_stop_the_replay(replay):
    rows = ["c,1", "a,7", *(["a,1", "b,0"] * 20)]
    result = replay(rows)
    assert (result["rows"], result["subjects"], cell(result, "a")["outcomes"]) == (42, 41, 20)
    assert "row 2: 'c' is not among" in result["notes"][0]
    assert "row 3: '7' is not a number from 0 to 1" in result["notes"][1]
    assert "11 rows left out" in replay(rows + ["c,1"] * 10, code=2)
    assert replay(rows + ["c,1"] * 10, "--skip-invalid")["subjects"] == 41


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--delay", 2], "past the experiment's deadline of 1"),
        (["--cohort", "y", "--batch-size", 5], "not both"),
        (["--recode", "1=2,0=0"], "outside the range"),
        (["--recode", "yes"], "not OLD=NUMBER"),
        (["--missing", 0], "no usable row has an outcome of the treatment 'b'"),
        (["--encoding", "klingon"], "not the name of an encoding"),
        (["--report", "trial.csv"], "must end in .html"),
    ],
)
def test_a_mistake_gets_one_message(replay, options, message):
    assert message in replay(["a,1", "b,0"], *options, code=2)


def real_trial(name, table, options):
    if not TRIALS.is_dir():
        pytest.skip(f"the public trials are not in {TRIALS}")
    words = [*options.split(), "--runs", 10, "--processes", 1, "--json"]
    return json.loads(invoke("replay", TRIALS / f"{name}.toml", TRIALS / table, *words))


def test_hillstroms_best_treatment_differs_by_bin():
    result = real_trial("hillstrom", "hillstrom.csv", "--treatment segment --outcome visit")
    assert [bin["best"] for bin in result["bins"]] == [
        "Womens E-Mail",
        "Mens E-Mail",
        "Mens E-Mail",
    ]
    assert [cell(result, "No E-Mail", bin)["eliminated"] for bin in range(3)] == [1, 1, 1]
    assert [cell(result, "Womens E-Mail", bin)["eliminated"] for bin in range(2)] == [0, 1]
    assert result["subjects"] == 64_000 and result["notes"] == []


def test_the_stroke_trial_decides_little():
    timing = "--delay-column TD --batch-length 30 --batch-size 400"
    result = real_trial(
        "ist", "ist.csv", f"--treatment RXASP --outcome OCCODE --missing 0,9 {timing}"
    )
    assert "gained little or nothing" in result["summary"] and result["subjects"] == 19_435
    assert result["trial"]["comparisons"][0]["verdict"] == "better"
    assert result["clearly_worse_overall"] == []  # so its six bins are not blamed
    assert result["notes"][0].startswith("150 rows with a missing outcome")


def test_pennsylvania_decides_nothing_and_its_gain_is_only_the_even_splits():
    options = "--treatment tg --outcome inuidur1 --cohort abdt --delay-column inuidur1"
    result = real_trial("penn_jae", "penn_jae.dat", options)
    assert (result["summary"], result["subjects"], result["batches"]) == (UNDECIDED, 13_913, 69)
    even = result["welfare_gained_by_even_split"]
    assert result["welfare_gained"]["mean"] == pytest.approx(even, rel=0.01)
    assert "“6” was not given" in result["warnings"][-1]
