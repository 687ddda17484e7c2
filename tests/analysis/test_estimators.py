"""The estimators, fed without a log."""

import numpy as np
import pytest
from scipy import integrate, stats

from stream_alloc.analysis.comparisons import Comparer
from stream_alloc.analysis.evidence import gather
from stream_alloc.analysis.intervals import Uncertainty
from stream_alloc.analysis.strata import PowerSums, StratumSums
from stream_alloc.analysis.weights import StickBreaking
from tests.support import events as e
from tests.support.results_worlds import ALLOCATIONS, World, run, run_through_the_engine
from tests.support.trials import holds


@pytest.mark.parametrize("allocation", ALLOCATIONS)
def test_the_benchmark_measures_what_the_engine_gives(allocation):
    world = World(allocation, (0.4, 0.0, 0.1), trend=0.2, missing=(0.1, 0.2))
    quick, real = run(world, 0)[0][-1], run_through_the_engine(world, 0)
    for key in ("difference", "interval", "final_interval"):
        assert quick[key] == pytest.approx(real[key], rel=1e-9)


@pytest.mark.parametrize(
    ("allocation", "effect"), [("thompson", 0.08), ("thompson", 0.25), ("pooled", 0.25)]
)
def test_starving_the_loser_brings_no_bias(allocation, effect):
    world = World(allocation, (effect,), size=60, looks=1)
    rows = [run(world, seed)[0][-1] for seed in range(200)]
    errors = np.array([row["difference"] for row in rows]) - world.truth
    assert abs(errors.mean()) < 0.2 * errors.std()


def test_the_stick_is_used_up_however_the_chances_move():
    rng = np.random.default_rng(0)
    for _ in range(20):
        stick = StickBreaking(20 * 500, 0.0)
        assert sum(500 * stick.next(500, v) for v in rng.uniform(0.05, 0.25, 20)) == pytest.approx(
            1
        )


def test_the_boundary_is_where_the_mixtures_likelihood_ratio_is_twenty():
    size, multiple = 80, Uncertainty(0, 1, 1e9, 80).interval(0.05, is_final=False).high

    def ratio(effect):
        likelihood = np.exp(effect * multiple * size**0.5 - size * effect**2 / 2)
        return likelihood * stats.norm.pdf(effect, scale=0.05**0.5)

    assert integrate.quad(ratio, -3, 3)[0] == pytest.approx(20, rel=1e-4)


def test_chances_that_settle_by_covariate_in_bins_of_one_subject():
    """As when bins learn together: later, each kind of subject nearly always gets its best."""
    experiment = e.experiment(
        edition=2,
        treatments=["a", "b"],
        outcome={"range": [-20, 20]},
        allocation={"method": "thompson"},
    )
    rng, rows, bins = np.random.default_rng(0), [], list(map(str, range(1000)))
    for _ in range(40):
        periods = [[] for _ in range(10)]
        for n, bin in enumerate(bins):
            kind, rare = n % 2, max(1e-6, 0.5 * 0.2 ** (n // 100))
            chance = 1 - rare if kind else rare
            treatment = int(rng.random() < chance)
            value = rng.normal(2 * kind + treatment * (2 if kind else -1) + n / 500)
            outcomes = {treatment: PowerSums.of([value], 4)}
            periods[n // 100].append(StratumSums(bin, {0: 1 - chance, 1: chance}, 1, outcomes))
        evidence = gather(experiment, periods.__iter__, 1, 0)
        rows.append(Comparer(experiment, 0.05, is_final=True).measure(evidence).row)
    assert sum(holds(row["final_interval"], 0.5) for row in rows) >= 35
    assert np.mean([row["difference"] for row in rows]) == pytest.approx(0.5, abs=0.15)
