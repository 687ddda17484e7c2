"""Corrections of covariates, and a first value that is sent as a correction."""

import json

import pytest

from tests.support import events as e
from tests.support.logs import Trial

PRESSURE = {"range": [60, 220], "deadline": 1, "missing": "ignore"}
COVARIATES = {"age": {"cuts": [65]}, "site": {"levels": ["north", "south"], "use": "balance"}}


def clinic(**changes):
    trial = Trial(outcome=PRESSURE, covariates=COVARIATES, **changes)
    trial.send(*(e.arrival(each, age=27, site="north") for each in "st"))
    return trial


def of_covariates(id, **covariates):
    return {"type": "correction", "subject": "s", "id": id, "covariates": covariates}


def test_a_correction_of_covariates_alone_changes_only_the_record():
    trial = clinic()
    trial.send(e.outcome("s", 140))
    before, events = trial.export()["s"], [of_covariates(1, age=72), of_covariates(2, site="south")]
    assert trial.send(*events, *events) == []
    after = trial.export()["s"]
    assert after.pop("corrected_bin") == "age>=65, site=south"
    assert len(json.loads(after.pop("reports"))) == 3 and after.items() <= before.items()
    trial.send(of_covariates(3, age=30))
    assert trial.column("corrected_bin") == {"s": "age<65, site=south", "t": None}


@pytest.mark.parametrize("covariates", [{"age": "old"}, {"site": "east"}, "age=72"])
def test_covariates_that_fit_no_bin_cost_a_correction_no_value(covariates):
    trial = clinic()
    assert trial.causes(of_covariates(1) | {"covariates": covariates}) == ["invalid_event"]
    assert trial.causes(e.correction("s", 2, 150, covariates=covariates)) == []
    assert trial.export()["s"]["outcome"] == 150
    assert "`covariates` (in 1 correction)" in trial.cautions()["unused_field"]


@pytest.mark.parametrize("first", [[], [e.outcome("s", None)], [e.outcome("s", "junk")]])
def test_a_first_value_that_comes_as_a_late_correction_is_marked_late(first):
    trial = clinic()
    trial.send(*first, e.outcome("t", 130))
    trial.close(2)
    trial.send(*(e.correction(each, "c", 150) for each in "st"))
    assert trial.column("analysed") == {"s": 150, "t": 150}
    assert trial.column("late") == {"s": 1, "t": 0}
    listed = trial.engine.results()["corrections"]
    assert {each["subject"]: each["late"] for each in listed} == {"s": True, "t": False}
