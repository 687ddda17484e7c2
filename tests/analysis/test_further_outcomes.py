"""Further outcomes, ratios and baselines in the results."""

import json
import random
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stream_alloc.analysis import published
from stream_alloc.reporter.reporter import Reporter
from stream_alloc.reports import of_results
from stream_alloc.reports.results_page import results_page
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.trials import Trial, find, width

REVENUE = {"name": "revenue", "range": [0, 1000], "combine": "sum", "missing": 0, "deadline": 0}
ORDERS = {"of": "revenue", "combine": "count", "range": [0, 20], "missing": 0}
SHOP = {"orders": ORDERS, "order_value": {"ratio": ["revenue", "orders"], "unit": "EUR"}}


def shop(batches, size, outcome=REVENUE, outcomes=SHOP, **design):
    """Those who spent more before also order more. One subject in five has no such record."""
    trial, rng = Trial(None, outcome=outcome, outcomes=outcomes, **design), random.Random(3)
    trial.before = {}
    for subject in range(batches * size):
        habit, group = rng.expovariate(1), rng.choice("xyz")
        before = trial.before[subject] = 40 * habit if rng.random() < 0.8 else None
        known = {"before": before} if "baseline" in outcome else {}
        [given] = trial.send(e.arrival(subject, **known, **({"group": group} if design else {})))
        mean = 20 + 5 * habit + 3 * (given["treatment"] == "b")
        for order in range(int(habit + rng.random())):
            trial.send(e.outcome(subject, rng.gammavariate(8, mean / 8), id=order))
        if (subject + 1) % size == 0:
            trial.send(e.boundary(subject))
    return trial.finish()


def exported(trial, folder):
    invoke("export", *trial.saved(folder), "--output", folder / "subjects.csv")
    return pd.read_csv(folder / "subjects.csv")


def overall(results, name):
    return find(results["outcomes"][name])


def test_a_ratio_agrees_with_a_regression_that_is_clustered_by_subject(tmp_path):
    trial = shop(1, 1500)
    row, table = overall(trial.engine.results(), "order_value"), exported(trial, tmp_path)
    buyers = table[table.analysed > 0].rename(columns={"orders_analysed": "n"})
    orders = buyers.loc[buyers.index.repeat(buyers.n.astype(int))]
    model = smf.ols("I(analysed / n) ~ treatment", orders)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": orders.subject})
    assert (row["control_mean"], row["difference"]) == pytest.approx(list(fit.params))
    assert row["standard_error"] == pytest.approx(fit.bse.iloc[1], rel=0.005)
    assert width(row["final_interval"]) == pytest.approx(np.ptp(fit.conf_int().iloc[1]), rel=0.02)


def test_a_baseline_agrees_with_an_analysis_of_covariance(tmp_path):
    trial = shop(3, 500, REVENUE | {"baseline": "before"}, {"orders": ORDERS})
    results, table = trial.engine.results(), exported(trial, tmp_path)
    known = table.before.count()
    table["before"] = table.before.fillna(table.before.mean())
    fit = smf.ols("analysed ~ treatment + before + C(batch)", table).fit(cov_type="HC2")
    row, effect = find(results), "treatment[T.b]"
    assert row["subjects"] == 1500 and results["baseline"]["subjects"] == known < 1300
    assert results["baseline"]["slope"] == pytest.approx(fit.params["before"], rel=0.005)
    assert row["difference"] == pytest.approx(fit.params[effect], abs=0.02 * fit.bse[effect])
    assert row["standard_error"] == pytest.approx(fit.bse[effect], rel=0.01)
    assert (row["mean"] + row["control_mean"]) / 2 == pytest.approx(table.analysed.mean(), rel=1e-3)


def pressure(treatment, covariates, batch, rng):
    return covariates["before"] + rng.gauss(0, 3) + 2 * (treatment == "b")


@pytest.mark.parametrize("size, offset", [(300, 0), (1, 0), (300, 1e9)])
def test_a_baseline_narrows_the_interval_and_leaves_each_groups_level(size, offset):
    def patient(rng):
        group = rng.choice("xyz")
        return {"group": group, "before": offset + rng.gauss(100 + 50 * "xyz".index(group), 15)}

    outcome = {"range": [offset, offset + 300], "baseline": "before"}
    trial = Trial(pressure, outcome=outcome, covariates=e.GROUPS).run(300 // size, size, patient)
    results = trial.finish().engine.results()
    assert find(results)["standard_error"] == pytest.approx(2 * 3 / 300**0.5, rel=0.2)
    assert find(results, "group=z")["control_mean"] - offset == pytest.approx(200, abs=5)


def test_a_baseline_that_never_comes_changes_nothing_and_is_mentioned():
    def coin(treatment, covariates, batch, rng):
        return float(rng.random() < 0.4)

    plain, trial = (Trial(coin, outcome=each).run(2, 80) for each in ({}, {"baseline": "befor"}))
    results = trial.engine.results()
    assert results["comparisons"] == plain.engine.results()["comparisons"]
    notes = " ".join(of_results.findings(trial.experiment, results).cautions)
    assert "“befor” does not narrow the intervals" in notes and "known for 0 subjects" in notes


def test_a_further_outcome_goes_through_the_same_estimator_as_the_primary():
    copy = {key: REVENUE[key] for key in ("range", "combine", "missing")} | {"of": "revenue"}
    results = shop(2, 200, outcomes={"copy": copy}, covariates=e.GROUPS).engine.results()
    assert len(results["comparisons"]) == 4
    assert results["outcomes"]["copy"]["comparisons"] == results["comparisons"]


def test_a_ratio_follows_corrections_and_exclusions_as_a_fresh_replay_does():
    trial = shop(2, 150)
    before = overall(trial.engine.results(), "order_value")
    trial.send(e.correction(3, "recount", 9, name="orders"))
    trial.send(e.exclude(200))
    after = trial.engine.results()
    assert overall(after, "order_value")["difference"] != before["difference"]
    assert overall(after, "order_value")["subjects"] == before["subjects"] - 1
    assert after == Reporter(trial.engine._record).results()


def test_a_ratio_of_sums_is_not_the_mean_of_each_subjects_mean():
    each_mean = REVENUE | {"name": "basket", "combine": "mean", "missing": "ignore"}
    total = {"of": "basket", "combine": "sum", "range": [0, 1000], "missing": 0}
    outcomes = {"revenue": total, **SHOP, "orders": ORDERS | {"of": "basket"}}
    trial, given = Trial(None, outcome=each_mean, outcomes=outcomes), Counter()
    while min(given["a"], given["b"]) < 40:
        [assignment] = trial.send(e.arrival(subject := given.total()))
        given[assignment["treatment"]] += 1
        if (place := given[assignment["treatment"]]) <= 40:
            for order, value in enumerate([10, 30] if place % 2 else [50]):
                trial.send(e.outcome(subject, value, id=order))
    results = trial.finish().engine.results()
    for row, mean in ((find(results), 35), (overall(results, "order_value"), 30)):
        assert (row["mean"], row["control_mean"]) == pytest.approx((mean, mean))


def test_a_ratio_waits_for_its_denominator():
    trial = Trial(None, outcome=REVENUE, outcomes=SHOP)
    assert "no subject" in overall(trial.engine.results(), "order_value")["note"]
    for subject in range(200):
        trial.send(e.arrival(subject))
    for subject in range(6):
        trial.send(e.outcome(subject, 10 + subject, id=1))
    row = overall(trial.finish().engine.results(), "order_value")
    assert row["difference"] is None and "too close to zero" in row["note"]


def test_results_are_final_only_after_every_outcomes_deadline():
    trial = shop(1, 100, outcomes={"orders": ORDERS | {"deadline": 2}})
    results = trial.engine.results()
    assert not results["final"] and results["outcomes"]["orders"]["batches"] == 0
    results = trial.run(1, 0).engine.results()
    assert results["final"] and overall(results, "orders")["final_interval"]


def test_further_outcomes_are_worded_and_can_be_split_across_records(monkeypatch):
    trial = shop(2, 300, covariates=e.GROUPS)
    results = trial.engine.results()
    points = {
        each.label: each.lines for each in of_results.findings(trial.experiment, results).points
    }
    ratio, orders = points["Other outcomes"]
    assert (
        ratio.startswith("The ratio order_value is")
        and "EUR higher with “b” than with “a”" in ratio
    )
    assert orders.startswith("Mean orders is")
    assert (
        "Other outcomes: each treatment against" in results_page(trial.experiment, results).decode()
    )

    monkeypatch.setattr(published, "MOST_RECORD_BYTES", 2000)
    *parts, _, first = (json.loads(b) for _, b in Reporter(trial.engine._record).publication())
    assert first["outcomes"]["orders"]["comparisons"] == []
    assert published.joined(first, parts)["outcomes"] == results["outcomes"]
