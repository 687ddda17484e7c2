"""What `check` shows of a file."""

import json

import pytest

from stream_alloc.presentation.starvation import starvation_warning
from tests.support.cli import invoke
from tests.support.events import experiment
from tests.support.site import write_experiment

PLAIN = {"edition": 2, "treatments": ["a", "b"], "outcome": {"deadline": 1, "missing": 0}}
MANY = {name: {"levels": list(range(24))} for name in "xy"}


@pytest.fixture
def check(tmp_path):
    def check(*options, **changes):
        return invoke("check", write_experiment(tmp_path / "t.toml", **PLAIN | changes), *options)

    return check


def test_it_shows_the_keys_of_edition_2(check):
    printed = check(
        control="b",
        outcome=PLAIN["outcome"] | {"combine": "sum"},
        elimination={"rule": "asymptotic", "margin": 0.5},
        allocation={"ratio": {"a": 2}, "holdout": 0.1},
        covariates={"site": {"levels": ["n", "s"], "use": "balance"}},
    )
    assert "Control:     b\n" in printed and "Balance:     site (2 groups" in printed
    for words in (
        "any number",
        "are summed",
        "margin 0.5",
        "ratio 2:1",
        "10% of subjects are held out",
    ):
        assert words in printed
    assert "range" not in printed and "nearest end" in check()
    assert "is rejected" in check(outcome=PLAIN["outcome"] | {"beyond_range": "reject"})


def test_many_bins_fit_a_screen_and_are_warned_of(check):
    printed = check(covariates=MANY, expected_subjects=40_000)
    assert len(printed.splitlines()) <= 24 and "and 564 more" in printed
    assert "576 bins are too many: 40,000 subjects leave about 35" in printed
    assert 'use = "balance"' in printed and 'method = "pooled"' in printed
    report = json.loads(check("--json", covariates=MANY))
    assert len(report["bins"]) == 576 and "fewer than 230,400" in report["warnings"][0]


def test_bins_that_are_fed_are_not_warned_of():
    design = experiment(**PLAIN, covariates=MANY)
    assert starvation_warning(design, 230_399) and not starvation_warning(design, 230_400)
    assert not starvation_warning(experiment(**PLAIN), 10)


def test_pooled_bins_are_not_said_to_learn_alone(check):
    printed = check(covariates=MANY, expected_subjects=40_000, allocation={"method": "pooled"})
    assert "Note: Eliminations will be rare" in printed
    assert "alone" not in printed and "Warning" not in printed
    assert "rules out method" in check(covariates=MANY, welfare={"kind": "variance"})


def test_a_trillion_bins_are_checked_without_being_listed(check):
    design = {
        "covariates": {f"x{n}": {"range": [0, 1], "splits": 10} for n in range(12)},
        "expected_subjects": 10**9,
        "elimination": {"rule": "paper"},
        "bins": {"shares": {", ".join(f"x{n}<0.1" for n in range(12)): 0.5}},
    }
    printed = check(**design)
    assert (
        "in 999,999,999,999 of 1,000,000,000,000 bins" in printed
        and "x11 divides subjects into 10 parts" in printed
    )
    report = json.loads(check("--json", **design))
    assert (report["bins"], report["bin_count"], len(report["parts"]["x0"])) == (None, 10**12, 10)


def test_it_says_how_long_a_guardrail_waits_and_what_would_blind_it(check):
    crash = {"missing": 0, "better": "lower", "deadline": "2d", "guardrail": "withdraw"}
    design = {"outcomes": {"crash": crash}, "batches": {"every": "1d"}}
    printed = check(**design)
    assert "harm to a subject is seen up to 3 batches of 1d after" in printed
    assert "10% of subjects are held out" in printed and "Warning" not in printed
    assert "Warning: With holdout = 0" in check(**design, allocation={"holdout": 0})


def test_it_warns_of_a_window_that_outlasts_its_deadline(check):
    def with_window(window):
        return check(outcome=PLAIN["outcome"] | {"window": window}, batches={"every": "1d"})

    assert 'Set deadline = "2d"' in with_window("2d")
    assert "Warning" not in with_window("1d")


def test_it_advises_the_second_learner(check):
    assert "Add learner = 2" in check(allocation={"method": "pooled"})
    assert "learner" not in check(allocation={"method": "pooled", "learner": 2})
