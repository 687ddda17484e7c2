"""The rules in the results, in worlds where it is known who should get what."""

import json

import numpy as np
import pytest

from stream_alloc.analysis.conditions import axes_of
from stream_alloc.policy import Bins
from stream_alloc.reports import of_results
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.trials import Trial, holds

WIDE = {"range": [-100, 100], "deadline": 1}
PEOPLE = {
    "age": {"cuts": [40, 50, 65]},
    "sex": {"levels": ["f", "m"]},
    "town": {"levels": ["Bath, UK", "Oslo", "Rome"]},
}


def person(rng):
    age, town = rng.choice([30, 45, 60, 70]), rng.choice(PEOPLE["town"]["levels"])
    return {"age": age, "sex": rng.choice("fm"), "town": town}


def trial_of(effect, seed=0, batches=4, size=150, people=person, **design):
    """The level drifts, and depends on the town."""

    def outcome(treatment, who, batch, rng):
        level = batch + 3 * (who.get("town") == "Oslo")
        return rng.gauss(level + effect(who) * (treatment == "b"), 1)

    design = {"outcome": WIDE, "covariates": PEOPLE, "allocation": {"method": "random"}} | design
    return Trial(outcome, seed, **design).run(batches, size, people)


def said(found):
    return [(rule["who"], rule["treatment"]) for rule in found["rules"]]


def text_of(trial):
    return " ".join(of_results.findings(trial.experiment, trial.engine.results()).summary)


def old(who):
    return 1 if who["age"] >= 65 else -1


@pytest.mark.parametrize(
    "design",
    [{}, {"edition": 1, "allocation": {}}, {"allocation": {"method": "thompson"}}],
    ids=["random", "edition 1", "thompson"],
)
def test_it_finds_the_rule_and_what_it_gains(design):
    found = trial_of(old, **design).engine.results()["targeting"]
    assert said(found) == [("age>=65", "b"), ("everyone else", "a")]
    assert found["rules"][0]["conditions"] == [{"covariate": "age", "parts": ["age>=65"]}]
    assert (found["covariates"], found["overall_best"]) == (["age"], "a")
    low, high = found["gain"]["interval"]
    assert low < found["rules"][0]["share"] < high < low + 1


def test_it_finds_two_covariates_that_matter_only_together():
    trial = trial_of(lambda who: 1 if (who["age"] < 50) == (who["sex"] == "f") else -1.5).finish()
    found = trial.engine.results()["targeting"]
    assert sorted(said(found)) == [
        *(("age<50 and sex=f", "b"), ("age>=50 and sex=m", "b"), ("everyone else", "a"))
    ]
    assert holds(found["gain"]["final_interval"], 0.5)


def test_where_lower_is_better_the_gain_keeps_the_outcomes_sign(tmp_path):
    outcome = WIDE | {"better": "lower", "label": "pain", "unit": "points"}
    trial = trial_of(lambda who: -old(who), size=100, outcome=outcome).finish()
    text = invoke("results", *trial.saved(tmp_path), "--report", tmp_path / "r.html")
    assert "depend on “age”" in text and "points lower than if everyone got “a”" in text
    assert "not shown to gain" not in text and "Everyone else should get “a”" in text
    assert "with age&gt;=65 should get “b”" in (tmp_path / "r.html").read_text()


def test_one_treatment_suits_all_though_its_effect_differs():
    trial = trial_of(lambda who: 2 if who["sex"] == "f" else 0.5)
    found = trial.engine.results()["targeting"]
    assert said(found) == [("everyone", "b")] and found["covariates"] == ["sex"]
    assert found["one_suits_all"] and not found["gain"] and "No group of subjects" in text_of(trial)


def test_it_seldom_invents_anything():
    trials = (trial_of(lambda _: 0, seed, size=40) for seed in range(15))
    found = [trial.engine.results()["targeting"] for trial in trials]
    assert sum(each["one_suits_all"] and not each["covariates"] for each in found) >= 13


def test_a_withdrawn_treatment_is_in_no_rule_nor_one_that_has_just_joined():
    trial = trial_of(old, treatments=[*"abc"], size=75)
    trial.send(e.withdraw("w", "b"))
    trial.send(e.amend("v2", trial.table | {"treatments": [*"abcd"]}))
    found = trial.engine.results()["targeting"]
    assert found["treatments"] == ["a", "c"] and found["one_suits_all"]


@pytest.mark.parametrize(
    ("design", "note"),
    [
        ({"batches": 0}, "too few"),
        ({"size": 5}, "too few"),
        ({"size": 20, "welfare": {"kind": "mean_variance", "risk_aversion": 1}}, "by their mean"),
    ],
)
def test_it_says_why_there_are_no_rules(design, note):
    found = trial_of(old, **design).engine.results()["targeting"]
    assert (found["rules"], found["one_suits_all"]) == ([], None) and note in found["note"]


def test_outcomes_that_never_vary_give_no_rules():
    trial = Trial(lambda *_: 0.3, covariates=PEOPLE).run(2, 40, person)
    assert "do not vary" in trial.engine.results()["targeting"]["note"]


def test_among_many_levels_it_finds_the_half_that_gain():
    def people(rng):
        return {"site": rng.randrange(10)}

    covariates = {"site": {"levels": list(range(10))}}
    trial = trial_of(
        lambda w: 1 if w["site"] % 3 == 1 else -1, people=people, covariates=covariates
    )
    assert said(trial.engine.results()["targeting"])[0] == ("site=1 or site=4 or site=7", "b")


def test_twelve_covariates_with_each_subject_alone_in_its_bin():
    covariates = {f"x{n}": {"cuts": [1, 2, 3]} for n in range(12)}
    trial = trial_of(
        lambda who: 1 if who["x7"] == 3 else -1,
        size=300,
        people=lambda rng: {name: rng.randrange(4) for name in covariates},
        covariates=covariates,
    )
    results = trial.engine.results()
    assert said(results["targeting"]) == [("x7>=3", "b"), ("everyone else", "a")]
    assert (results["bins"], len(results["recommendations"])) == (1200, 1000)
    listings = of_results.findings(trial.experiment, results).listings
    assert sum(len(each.rows) for each in listings) < 70


def test_pooled_lists_no_models_and_gives_no_gain_that_it_cannot_measure():
    trial = trial_of(lambda who: 3 * old(who), batches=25, size=12, allocation={"method": "pooled"})
    results = json.loads(json.dumps(trial.finish().engine.results(), allow_nan=False))
    models = [each for each in e.of_type(trial.outputs, "control") if each["action"] == "model"]
    assert results["models"] == len(models) > 5
    assert [each["action"] for each in results["interventions"]] == ["finish"]
    found = results["targeting"]
    assert not found["one_suits_all"] and "age" in found["covariates"] and not found["gain"]
    assert "set min_probability under [allocation]" in text_of(trial)


def test_conditions_in_words():
    age = {"cuts": list(range(1, 40)), "allow_missing": True}
    size = {"by": "sex", "cuts_for": {"f": [1], "m": [2]}}
    covariates = {"a<b": age, "size": size, "sex": PEOPLE["sex"]}
    bins = Bins(experiment := e.experiment(edition=2, covariates=covariates))
    (age, sex), places = axes_of(experiment, list(map(bins.label, range(len(bins)))))
    assert places[-1].tolist() == [age.size - 1, 3] and age.size <= 17

    def words(axis, *chosen):
        return axis.in_words(np.isin(np.arange(axis.size), chosen), is_joined=True)

    assert [words(age, 0), words(age, 1, 2)] == ["a<b<2", "2<=a<b<7"]
    assert words(age, *range(1, age.size)) == "(a<b>=2 or a<b=(missing))"
    assert words(sex, 0, 1, 2) == "not (sex=m, size>=2)"
