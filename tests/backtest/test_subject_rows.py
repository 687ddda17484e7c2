"""Finished trials whose rows are visits or totals, as `replay` and `init --from` take them."""

import json
import shlex

import pytest

from stream_alloc import Experiment
from tests.support.cli import invoke
from tests.support.site import write_experiment

QUICK = ["--runs", 2, "--processes", 1, "--batch-size", 10**6, "--json"]


class Study:
    """A table, with an experiment file to replay it by."""

    def __init__(self, folder, header, rows, covariates=(), **outcome):
        self.table, self.draft = folder / "trial.csv", folder / "draft.toml"
        self.table.write_text("\n".join([header, *rows]))
        outcome = {"range": [0, 500], "deadline": 0, "missing": "ignore"} | outcome
        design = {"treatments": ["old", "new"], "outcome": outcome, "covariates": dict(covariates)}
        self.file = write_experiment(folder / "trial.toml", edition=2, **design)
        self.columns = ["--treatment", "arm", "--outcome", "y"]

    def replay(self, *options, code=0):
        said = invoke("replay", self.file, self.table, *self.columns, *QUICK, *options, code=code)
        return said if code else json.loads(said)

    def init(self, *options, code=0):
        return invoke("init", self.draft, "--from", self.table, *self.columns, *options, code=code)

    def refusal(self, *options):
        message = self.replay(*options, code=2)
        assert self.init(*options, code=2) == message and not self.draft.exists()
        return message

    def drafted_replay(self, *options):
        """The replay that the draft's last line gives."""
        words = shlex.split(self.init(*options).splitlines()[-1])[1:]
        return json.loads(invoke(*words, *QUICK))


def means(result):
    [compared] = result["trial"]["comparisons"]
    return compared["control_mean"], compared["mean"]


def visits(arm=lambda patient, week: ("old", "new")[patient % 2]):
    """Twelve patients, each with a level of their own, and the latest visit first."""
    return [f"P{p},{w},{arm(p, w)},{10 * p + w}" for p in range(12) for w in range(19, -1, -1)]


@pytest.mark.parametrize("column", ["patient_id", "USUBJID", "Participant No."])
def test_visits_are_not_taken_for_subjects(tmp_path, column):
    study = Study(tmp_path, f"{column},week,arm,y", visits())
    message = study.refusal()
    assert f"The id in {column} repeats: the 240 rows have 12 ids" in message
    assert "--combine" in message and study.replay("--as-is")["subjects"] == 240
    result = study.drafted_replay("--combine", "mean")
    assert (result["subjects"], means(result)) == (12, (59.5, 69.5))
    assert result["trial"]["comparisons"][0]["verdict"] == "unclear"


@pytest.mark.parametrize(
    ("options", "week"),
    [
        ("--combine max", 19),
        ("--combine last", 0),
        ("--combine last --time week", 19),
        ("--combine first --time week --where week!=0,1", 2),
        ("--where week=12", 12),
    ],
)
def test_a_subjects_rows_are_combined_or_chosen(tmp_path, options, week):
    study = Study(tmp_path, "who,week,arm,y", visits())
    options = ["--subject", "who", *options.split()]
    for result in (study.replay(*options), study.drafted_replay(*options)):
        assert means(result) == (50 + week, 60 + week)
        assert ("order of the rows decides" in str(result["notes"])) == (week == 0)


def test_what_only_the_first_visit_records_serves_for_the_others(tmp_path):
    study = Study(
        tmp_path, "id,week,arm,y", visits(lambda p, w: "" if w else ("old", "new")[p % 2])
    )
    assert means(study.replay("--where", "week=12")) == (62, 72)
    assert means(study.replay("--combine", "min")) == (50, 60)


def test_an_experiment_that_combines_outcomes_does_so_in_its_replay(tmp_path):
    rows = [f"u{n},{arm},{y}" for n, arm in enumerate(["old", "new"] * 3) for y in (n, "<1", "")]
    study = Study(tmp_path, "user_id,arm,y", rows, combine="sum")
    assert "y is '<1'; give it a number with --recode" in study.replay(code=2)
    assert means(study.replay("--recode", "<1=0.5")) == (2.5, 3.5)


def test_an_id_with_both_treatments_is_noted_and_cannot_be_combined(tmp_path):
    study = Study(tmp_path, "user_id,week,arm,y", visits(lambda p, w: ("old", "new")[w % 2]))
    assert "The id in user_id repeats" in study.replay()["notes"][0]
    assert "'P0' has two treatments" in study.refusal("--combine", "mean")


@pytest.mark.parametrize(
    ("column", "thousands"), [("users", "000"), ("Unique Visitors", ",000"), ("sessions", "000")]
)
def test_daily_totals_are_not_taken_for_subjects(tmp_path, column, thousands):
    rows = [f'{day},old,450,"9{thousands}"\n{day},new,75,"1{thousands}"' for day in (1, 2)]
    study = Study(tmp_path, f"day,arm,y,{column}", rows)
    assert f'--out-of "{column}"' in study.refusal()
    result = study.drafted_replay("--out-of", column, "--decimal", "point")
    assert (
        "7.5% (150 of 2,000) with “new”, against 5% (900 of 18,000)" in result["trial"]["summary"]
    )
    assert result["bins"][0]["best"] == "new"


def test_a_table_of_frequencies_is_expanded(tmp_path):
    study = Study(tmp_path, "arm,y,Freq", ["new,yes,52", "new,no,255", "old,yes,27", "old,no,268"])
    assert '--count "Freq"' in study.refusal()
    assert "16.9% (52 of 307)" in study.drafted_replay("--count", "Freq")["trial"]["summary"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("old,5,4", "y is 5, and more than n"),
        ("old,1,2.5", "whole number"),
        ("old,0,9e9", "add up"),
    ],
)
def test_impossible_counts_are_refused(tmp_path, row, message):
    assert message in Study(tmp_path, "arm,y,n", [row, "new,1,2"]).refusal("--out-of", "n")


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("visits", lambda n: 5 + n % 7),
        ("n", lambda n: n + 1),
        ("customer", lambda n: ("new", "returning")[n % 2]),
        ("site_id", lambda n: n % 6),
    ],
)
def test_an_ordinary_column_raises_no_doubt(tmp_path, column, cell):
    rows = [f"{cell(n)},{('old', 'new')[n % 2]},{n % 5}" for n in range(40)]
    assert Study(tmp_path, f"{column},arm,y", rows).replay()["notes"] == []


def test_a_treatment_may_have_its_columns_name(tmp_path):
    study = Study(tmp_path, "arm,y", ["arm,yes", "leg,no", "arm,no", "leg,no"])
    assert study.drafted_replay()["subjects"] == 4


def test_a_covariates_codes_are_checked_as_for_sending(tmp_path):
    rows = [f"{age},{arm},{age % 2}" for age in (*range(20, 80), -999) for arm in ("old", "new")]
    study = Study(tmp_path, "age,arm,y", rows, {"age": {"cuts": [50], "allow_missing": True}})
    assert '--missing-in "age=-999"' in study.refusal("--missing=-999")
    bins = study.replay("--missing=-999", "--missing-in=age=-999")["bins"]
    assert [(each["bin"], each["rows"]) for each in bins][-1] == ("age=(missing)", 2)


@pytest.mark.parametrize(("column", "word"), [("country", "NA"), ("surname", "Null")])
def test_a_draft_says_which_word_it_read_as_missing(tmp_path, column, word):
    rows = [f"{('old', 'new')[n % 2]},{(word, 'ZA', 'BW')[n % 3]},{n % 5}" for n in range(60)]
    study = Study(tmp_path, f"arm,{column},y", rows)
    assert f"{word} in {column} was read as missing, in 20 rows" in study.init()
    assert Experiment.load(study.draft).covariates[0].levels == ("BW", "ZA")


def test_a_draft_keeps_versions_apart(tmp_path):
    rows = [f"{('old', 'new')[n % 2]},{('1.1', '1.10', '1.9')[n % 3]},{n % 5}" for n in range(60)]
    result = Study(tmp_path, "arm,app,y", rows).drafted_replay("--covariates", "app")
    assert {each["bin"]: each["rows"] for each in result["bins"]} == {
        f"app={version}": 20 for version in ("1.1", "1.10", "1.9")
    }
