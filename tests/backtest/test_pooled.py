"""A replay of `pooled` finds what thin bins can learn together, and nothing that is not there."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng

from stream_alloc.backtest.backtest import backtest
from stream_alloc.backtest.cautions import cautions
from stream_alloc.backtest.layout import TrialColumns
from stream_alloc.backtest.resampling import TableWorld, shuffled
from stream_alloc.reports import of_backtest
from stream_alloc.simulation.runner import Measure
from tests.support.cli import invoke
from tests.support.site import write_experiment
from tests.support.table_worlds import pooled_table


def test_it_finds_a_gain_in_bins_of_one_row_and_none_once_they_are_shuffled():
    experiment, trial, effects = pooled_table(7, 1200, 0.3, 0)
    result = backtest(experiment, trial, runs=3, processes=1)
    assert len(result.bins) > 1100
    truth = effects @ [e.treatments["b"].assigned - e.treatments["a"].assigned for e in result.bins]
    low, high = result.welfare_gained_with_table_error
    assert 0 < low < truth / 2 < high
    assert result.welfare_gained_by_chance.mean < low
    found = of_backtest.findings(experiment, TrialColumns("t", "y"), result, brief=True)
    assert "more subjects a better treatment" in found.summary[0]
    assert "alone" not in " ".join(found.summary)
    [listing] = found.listings
    assert [row[0] for row in listing.rows[:4]] == [f"x1={part}" for part in range(4)]


def held_out_value(experiment, trial, choose):
    """What moving one subject of each row from a to b is worth, where `choose` says to."""
    world, values = TableWorld(experiment, trial), []
    dealt = world.cells.deal(5, default_rng(0))
    for fold, table in enumerate(world.cells.held_out(dealt, 5)):
        moved = choose(world.drawing_on(dealt != fold)) * world.rows.sum(axis=1)
        values.append(moved @ (table[:, 1] - table[:, 0]))
    return np.mean(values)


def test_a_policy_that_remembers_its_rows_gains_nothing_on_shuffled_tables():
    def remembering(world):
        seen = np.zeros((len(world.bins), 2))
        for bin, treatment in np.ndindex(seen.shape):
            moments = world.treat(rng, 0, bin, treatment, 1).moments
            seen[bin, treatment] = moments.origin - 0.5 if moments.count else 0
        return np.sign(seen[:, 1] - seen[:, 0])

    rng, (experiment, trial, _) = default_rng(0), pooled_table(4, 300, 0.3, 0)
    tables = [shuffled(experiment, trial, rng) for _ in range(12)]
    gain = Measure.of(held_out_value(experiment, each, remembering) for each in tables)
    # Valued on the rows that it saw, it would gain about one for each of them.
    assert abs(gain.mean) < 3 * gain.standard_error < 40


@pytest.mark.parametrize(
    ("changes", "sign"),
    [
        ({}, 1),
        ({"outcome": {"deadline": 0, "missing": "ignore", "better": "lower"}}, -1),
    ],
)
def test_weighting_allows_for_unequal_shares_and_lost_outcomes(changes, sign):
    experiment, trial, effects = pooled_table(7, 4000, 0.25, 0, lambda _: 0.3, **changes)
    is_lost = (default_rng(1).random(4000) < 0.3) & (trial.treatments == 0)
    trial = replace(trial, outcomes=np.where(is_lost, np.nan, trial.outcomes))
    value = held_out_value(experiment, trial, lambda _: np.sign(effects))
    assert value == pytest.approx(sign * 1000, abs=3 * 70)  # the root of 4,000 × .23 × (2 + 3.3)


def test_risk_counts_in_a_thin_bin():
    welfare = {"kind": "mean_variance", "risk_aversion": 4}
    experiment, trial, _ = pooled_table(7, 2000, 0, 0, welfare=welfare)
    outcomes = np.where(trial.treatments == 1, 0.5, default_rng(1).integers(2, size=2000))
    value = held_out_value(experiment, replace(trial, outcomes=outcomes), lambda _: 1)
    assert value == pytest.approx(2000 * 4 / 2 * 0.25, rel=0.1)


def test_thin_bins_that_were_not_randomised_alike_are_warned_of():
    def warned(share_of_b):
        experiment, trial, _ = pooled_table(6, 600, 0, 0, share_of_b)
        return " ".join(cautions(experiment, trial, TableWorld(experiment, trial)))

    assert "depend on “x2”, so" in warned(lambda parts: 0.2 + 0.2 * parts[2])
    assert "depend on" not in warned(lambda parts: 0.3)


def test_twelve_covariates_are_replayed_and_reported(tmp_path):
    rng, names = default_rng(0), [f"x{n}" for n in range(12)]
    table = pd.DataFrame(rng.integers(4, size=(60, 12)), columns=names)
    table.assign(t=["a", "b"] * 30, y=rng.integers(2, size=60)).to_csv(tmp_path / "t.csv")
    design = {
        "edition": 2,
        "treatments": ["a", "b"],
        "outcome": {"deadline": 0, "missing": 0},
        "covariates": {name: {"cuts": [1, 2, 3]} for name in names},
    }
    words = [write_experiment(tmp_path / "t.toml", **design), tmp_path / "t.csv", "--json"]
    words += ["--treatment", "t", "--outcome", "y", "--batch-size", 20, "--runs", 1]
    result = json.loads(invoke("replay", *words, "--processes", 1, "--report", tmp_path / "r.html"))
    assert len(result["bins"]) == 60 and result["welfare_gained"]["mean"] == 0
    page = (tmp_path / "r.html").read_text()
    assert "16,777,216 bins are too many to draw" in page and page.count('class="tile') < 70
