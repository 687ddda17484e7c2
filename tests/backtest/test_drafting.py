"""A draft passes `check`, and replays its own table with nothing dropped in silence."""

import json
import shlex

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from stream_alloc import Experiment
from stream_alloc.backtest.drafting.entries import round_within
from tests.support.cli import invoke
from tests.support.hillstrom import TRIALS

SIZE = 1200


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    arm = rng.choice(["drug", "Placebo"], SIZE)
    return pd.DataFrame(
        {
            "PatientID": rng.integers(40, size=SIZE),
            "seq": rng.permutation(SIZE),
            "name": [f"n{each}" for each in range(SIZE)],
            "seen": rng.choice(["2024-01-31", "2024-02-01"], SIZE),
            "country": "NO",
            "sex": rng.choice(["f", "m", "m", "M "], SIZE),
            "age": np.where(rng.random(SIZE) < 0.1, np.nan, rng.integers(20, 80, SIZE)),
            "arm": arm,
            "nausea": rng.random(SIZE) < np.where(arm == "drug", 0.5, 0.1),
            "y": rng.uniform(63, 187, SIZE).round(1),
        }
    )


@pytest.fixture
def init(tmp_path):
    def init(table, *options, treatment="arm", outcome="y", code=0):
        if isinstance(table, pd.DataFrame):
            table.to_csv(table := tmp_path / "My trial.csv", index=False)
        words = ["--from", table, "--treatment", treatment, "--outcome", outcome, *options]
        printed = invoke("init", tmp_path / "draft.toml", *words, code=code)
        return printed if code else (Experiment.load(tmp_path / "draft.toml"), printed)

    return init


def follow(printed):
    """Run the two commands that it ends with."""
    check, replay = (shlex.split(line)[1:] for line in printed.splitlines()[-2:])
    assert " is valid." in invoke(*check)
    quick = ["--runs", 1, "--processes", 1, "--batch-size", 20_000, "--json"]
    return json.loads(invoke(*replay, *quick))


def test_it_guesses_each_part_and_leaves_out_what_is_no_covariate(init, frame, tmp_path):
    draft, printed = init(frame)
    assert (draft.edition, draft.name, draft.control) == (2, "My-trial", "Placebo")
    assert draft.treatments == ("drug", "Placebo") and draft.outcome.range == (60, 190)
    sex, age = draft.covariates
    assert draft.allocation.method == "turns"
    assert (sex.levels, sex.allow_missing, sex.use) == (("f", "m"), False, "bins")
    assert (age.cuts, age.allow_missing, age.use) == ((40, 60), True, "balance")
    for words in ("ids: PatientID, seq, name", "dates: seen", "constant: country"):
        assert words in printed
    assert "differs between the treatments: nausea" in printed
    for text in (printed, (tmp_path / "draft.toml").read_text()):
        assert "A column recorded after treatment is no" in text
    result = follow(printed)
    [note] = result["notes"]
    assert result["subjects"] == SIZE and note.startswith("The id in PatientID repeats")


def test_chosen_covariates_are_taken_with_a_warning_where_one_is_due(init, frame):
    draft, printed = init(frame, "--covariates", "nausea, AGE")
    assert [each.name for each in draft.covariates] == ["nausea", "AGE"]
    assert "nausea may have been recorded after" in printed


def test_bins_that_would_starve_are_drafted_as_pooled(init, frame):
    draft, printed = init(frame, "--covariates", "sex,age")
    assert draft.allocation.method == "pooled" and "Allocation: pooled" in printed
    assert "bins are too many" not in printed and follow(printed)["subjects"] == SIZE


def test_awkward_text_stays_text(init, frame):
    levels = ['say "no" \\', "NA", "None", "ø # ]", "two\nlines"]
    awkward = frame[["arm", "y"]].assign(**{"a.b = c": levels * (SIZE // 5), "x\n[y]\x1b": 1})
    draft, printed = init(awkward)
    [covariate] = draft.covariates
    assert covariate.levels == ("None", 'say "no" \\', "ø # ]") and "\x1b" not in printed
    assert covariate.allow_missing and covariate.allow_other
    assert follow(printed)["subjects"] == SIZE


def test_yes_and_no_are_recoded_and_a_harm_is_better_lower(init, frame):
    table = frame[["arm"]].assign(died=np.where(frame.nausea, "Yes", "No"))
    draft, printed = init(table, outcome="died")
    assert (draft.outcome.range, draft.outcome.better) == ((0, 1), "lower")
    assert follow(printed)["bins"][0]["best"] == "Placebo"


def test_a_treatment_that_may_be_a_slip_is_pointed_out(init, frame):
    frame.loc[7, "arm"] = "drgu"
    assert "Few rows have the treatment drgu." in init(frame)[1]


def test_a_code_for_not_known_is_pointed_out(init, frame, tmp_path):
    frame.loc[:20, "y"] = 999
    assert "draft again with --missing=999" in init(frame)[1]
    (tmp_path / "draft.toml").unlink()
    draft, printed = init(frame, "--missing", 999)
    assert draft.outcome.range == (60, 190)
    assert follow(printed)["notes"][0].startswith("21 rows with a missing outcome")


def test_labels_name_the_treatments_and_levels(init, tmp_path):
    coded = pd.DataFrame({"site": [1, 1, 2, 2] * 200, "arm": [0, 1] * 400, "y": [0, 1] * 400})
    labels = {"site": {1: "south", 2: "north"}, "arm": {0: "z", 1: "a"}, "y": {0: "ill", 1: "well"}}
    pyreadstat.write_sav(coded, tmp_path / "t.sav", variable_value_labels=labels)
    draft, printed = init(tmp_path / "t.sav")
    assert (draft.treatments, draft.covariates[0].levels) == (("z", "a"), ("south", "north"))
    assert "0 is ill, 1 is well" in (tmp_path / "draft.toml").read_text()
    assert [each["best"] for each in follow(printed)["bins"]] == ["a", "a"]


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ([], {"treatment": "name"}, "from 2 to 100 treatments"),
        ([], {"outcome": "sex"}, "--recode OLD=NEW"),
        ([], {"outcome": "ARM"}, "the same column"),
        ([], {"outcome": "yy"}, "the nearest known column is 'y'"),
        (["--covariates", "y"], {}, "cannot be covariates"),
        (["--covariates", "seen"], {}, "refused as dates"),
    ],
)
def test_a_mistake_gets_one_message_and_no_file(init, frame, tmp_path, options, columns, message):
    assert message in init(frame, *options, **columns, code=2)
    assert not (tmp_path / "draft.toml").exists()


def test_round_numbers_stay_within_their_slack():
    cases = [(41.3, 2), (0.0123, 0.0004), (-987, 20), (1e9 + 3.3, 0.5), (0.3, 0)]
    assert [round_within(*each) for each in cases] == [40, 0.012, -1000, 1e9 + 3, 0.3]


@pytest.mark.parametrize(
    ("table", "treatment", "outcome", "left_out"),
    [
        ("hillstrom.csv", "segment", "spend", 0),
        ("ist.csv", "RXASP", "OCCODE", 0),
        ("penn_jae.dat", "tg", "inuidur1", 0),
        ("warfarin.csv", "Gender", "Therapeutic Dose of Warfarin", 4),
    ],
)
def test_a_public_trials_draft_replays_it_whole(init, table, treatment, outcome, left_out):
    if not TRIALS.is_dir():
        pytest.skip(f"the public trials are not in {TRIALS}")
    _, printed = init(TRIALS / table, treatment=treatment, outcome=outcome)
    result = follow(printed)
    assert result["rows"] - result["subjects"] == left_out and result["range_bias"] is None
    assert len(result["notes"]) == (f"leaves out the {left_out} rows" in printed) == bool(left_out)


@pytest.mark.parametrize(("name", "step"), [("rownames", 3), ("Unnamed: 0", -3), ("X", 7)])
def test_the_numbers_of_the_rows_make_no_bins(init, frame, name, step):
    draft, printed = init(frame[["arm", "y"]].assign(**{name: np.arange(SIZE) * step}))
    assert draft.covariates == () and f"Left out as ids: {name}" in printed
