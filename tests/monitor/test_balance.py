"""The warnings about uneven missing outcomes and stray assignments."""

import random
from math import comb, prod

import numpy as np
import pytest

from stream_alloc import Engine
from stream_alloc.monitor.e_process import EProcess, excess_of_draws, excess_of_missing
from tests.monitor.trials import Watcher, run_trial
from tests.support.events import (
    GROUPS,
    SECRET,
    arrival,
    experiment,
    handle_all,
    messy_stream,
    of_type,
    restart,
    totals,
)

TURNS, THOMPSON = (experiment(allocation={"method": each}) for each in ("turns", "thompson"))


def b_is_lost_more(assignment):
    return 0.3 if assignment["treatment"] == "b" else 0.1


def test_no_bet_gains_on_average_while_nothing_is_wrong():
    """Exact expectations, on which the bound on false alarms rests."""
    subjects, shares = np.array([9, 4]), np.array([0.7, 0.3])
    for total in range(14):
        splits = [np.array([x, total - x]) for x in range(total + 1)]
        missing = sum(
            prod(map(comb, subjects, x)) / comb(13, total) * np.exp(excess_of_missing(x, subjects))
            for x in splits
        )
        draws = sum(
            comb(total, x[0]) * prod(shares**x) * np.exp(excess_of_draws(x, shares)) for x in splits
        )
        assert missing.max() <= 1 + 1e-12 and draws == pytest.approx(1)


def test_a_fault_is_caught_after_a_long_good_run():
    evidence, shares = EProcess(2, 0.005), np.array([0.5, 0.5])
    for _ in range(5000):
        evidence.add(excess_of_draws(np.array([50, 50]), shares))
    assert evidence.suspect is None
    for _ in range(5):
        evidence.add(excess_of_draws(np.array([30, 70]), shares))
    assert evidence.suspect == 1


@pytest.mark.parametrize("design", [TURNS, THOMPSON])
def test_uneven_missing_outcomes_are_named_until_a_restart(design):
    watcher = Watcher(design, run_trial(design, 0, 30, 100, lost=b_is_lost_more))
    assert list(watcher.warnings()) == ["uneven_missing"]
    assert "for “b” overall" in watcher.warnings()["uneven_missing"]
    assert "for one treatment." in watcher.warnings(blind=True)["uneven_missing"]
    watcher.read(*handle_all(Engine(design, secret=SECRET), [arrival(1), restart("r")]))
    assert not watcher.warnings()


def test_a_fault_is_found_when_spread_thinly_over_many_bins_or_confined_to_one():
    design = experiment(covariates={"group": {"levels": list(range(40))}})
    spread = Watcher(design, run_trial(design, 0, 8, 400, lost=b_is_lost_more))
    assert spread.seen.balance.findings["uneven_missing"][None] == "b"

    def at_one_site(given):
        return 0.9 if (given["bin"], given["treatment"]) == ("group=7", "c") else 0.1

    confined = Watcher(design, run_trial(design, 0, 12, 500, lost=at_one_site))
    assert "“c” in the bin group=7" in confined.warnings()["uneven_missing"]


def test_a_feeds_bad_week_is_not_blamed_on_the_treatment_that_was_given_in_it():
    outputs = run_trial(
        TURNS,
        0,
        12,
        300,
        means=lambda given: 0.9 if given["treatment"] == "a" else 0.1,
        lost=lambda given: 0.8 if given["batch"] > 6 else 0.05,
    )
    cells = outputs[-1]["treatments"]
    rates = {name: cell["missing"] / cell["assigned"] for name, cell in cells.items()}
    assert rates["a"] > 4 * rates["b"]  # which a test on the totals would report
    assert not Watcher(TURNS, outputs).warnings()


def test_when_no_news_is_the_outcome_a_winner_raises_no_alarm():
    design = experiment(outcome={"deadline": 1, "missing": 0})
    watcher = Watcher(design, run_trial(design, 0, 20, 100, lost=b_is_lost_more))
    assert "uneven_missing" in watcher.seen.balance.findings
    assert not watcher.warnings() and not watcher.warnings(blind=True)


@pytest.mark.parametrize(("design", "extra"), [(TURNS, 1), (THOMPSON, 20)])
def test_assignments_that_stray_are_found(design, extra):
    outputs = run_trial(design, 0, 20, 100)
    assert not Watcher(design, outputs).warnings()
    for step, status in enumerate(of_type(outputs, "status")):
        status["treatments"]["c"]["assigned"] += extra * step
    assert "too many for “c”" in Watcher(design, outputs).warnings()["stray_assignments"]


def test_one_assignment_of_a_treatment_that_is_out_is_enough():
    outputs = run_trial(THOMPSON, 0, 8, 300, means=lambda given: float(given["treatment"] == "a"))
    assert not outputs[-2]["treatments"]["b"]["active"]
    outputs[-1]["treatments"]["b"]["assigned"] += 1
    assert "too many for “b”" in Watcher(THOMPSON, outputs).warnings()["stray_assignments"]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["turns", "thompson"])
def test_repeats_compaction_and_control_events_raise_no_alarm(method, seed):
    design = experiment(covariates=GROUPS, allocation={"method": method})
    outputs = handle_all(Engine(design, secret=SECRET), messy_stream(seed, 1500))
    statuses, rng = of_type(outputs, "status"), random.Random(seed)
    whole, damaged = Watcher(design, outputs), Watcher(design)
    for place, status in enumerate(statuses):
        is_replaced = any(later["bin"] == status["bin"] for later in statuses[place + 1 :])
        if is_replaced and rng.random() < 0.3:
            damaged.offsets["status"] += 1
        else:
            damaged.read(status, rng.choice(statuses[: place + 1]))
        assert not damaged.warnings()
    assert list(whole.warnings()) == ["many_unknown_subjects"]  # which the stream does have
    assert damaged.seen.statuses == whole.seen.statuses == {s["bin"]: s for s in statuses}
    assert dict(damaged.seen.totals) == totals(whole.seen.statuses.values())
