"""Thompson weights, and the recommendation."""

import numpy as np
import pytest
from scipy import stats

from stream_alloc.engine.editions import policy_of
from stream_alloc.policy import Moments
from stream_alloc.policy.moments import Summary
from tests.policy.designs import WELFARES, design, sample, tallied


def thompson(treatments, welfare="mean", **allocation):
    allocation["method"] = "thompson"
    return policy_of(design(treatments, welfare=WELFARES[welfare], allocation=allocation))


def coins(*results):
    return [tallied({1: wins, 0: tosses - wins}) for wins, tosses in results]


@pytest.mark.parametrize(
    "results",
    [
        [(5000, 10_000), (450, 1000), (80, 200)],
        [(30, 1000), (0, 100)],
        [(30, 1000), (0, 100), (1, 20)],
        [(183, 1000), (50, 350), (12, 120), (20, 100)],
        [(13, 20), (10, 20)],
    ],
)
def test_binary_outcomes_get_the_chances_of_their_beta_posteriors(results):
    grid = np.linspace(0, 1, 20_001)
    betas = [stats.beta(1 + wins, 1 + tosses - wins) for wins, tosses in results]
    exact = [
        np.trapezoid(np.prod([b.cdf(grid) if b is not a else a.pdf(grid) for b in betas], 0), grid)
        for a in betas
    ]
    weights = thompson(len(results)).weights(coins(*results), range(len(results)))
    assert np.array(weights) / 1e6 == pytest.approx(exact, rel=0.05, abs=5e-4)


@pytest.fixture(scope="module")
def bootstraps():
    """Two samples, each with 4,000 draws of its moments by the Bayesian bootstrap."""
    rng, found = np.random.default_rng(0), []
    for values in (rng.beta(2, 2, 400), rng.beta(2, 2, 1000)):
        shares = rng.dirichlet(np.ones(len(values)), 4000)
        means = shares @ values
        distances = values - means[:, None]
        weighted, central = shares * distances, []
        for _ in ("variance", "third", "fourth"):
            weighted *= distances
            central.append(weighted.sum(axis=1))
        draws = [Summary(1, *row) for row in np.column_stack([means, *central]).tolist()]
        found.append((sample(values), draws))
    return found


@pytest.mark.parametrize("welfare", WELFARES)
def test_any_welfare_gets_the_chances_of_a_bayesian_bootstrap(welfare, bootstraps):
    policy = thompson(2, welfare)
    draws = [list(map(policy.welfare.score, summaries)) for _, summaries in bootstraps]
    weights = policy.weights([moments for moments, _ in bootstraps], [0, 1])
    assert weights[0] / 1e6 == pytest.approx(np.greater(*draws).mean(), abs=0.04)


@pytest.mark.parametrize("welfare", WELFARES)
def test_equal_or_absent_outcomes_get_equal_weights(welfare):
    policy, same = thompson(4, welfare), sample([0.2, 0.5, 0.6])
    for moments in ([Moments()] * 4, [same] * 4, [same, Moments(), same, Moments()]):
        assert policy.weights(moments, [0, 1, 2, 3]) == pytest.approx([250_000] * 4, abs=4)
    assert policy.weights([same] * 4, [2]) == [1_000_000]


@pytest.mark.parametrize("welfare", WELFARES)
def test_an_unlucky_start_leaves_a_treatment_in_play(welfare):
    steady = sample(np.random.default_rng(0).beta(12, 8, 5000))
    assert thompson(2, welfare).weights([steady, sample([0.05, 0.6])], [0, 1])[1] > 1000


def test_the_floor_holds_however_clear_the_result():
    clear = coins((900, 1000), (100, 1000), (100, 1000))
    assert thompson(3).weights(clear, [0, 1, 2]) == [999_998, 1, 1]
    assert thompson(3, min_probability=0.07).weights(clear, [0, 1, 2]) == [860_000, 70_000, 70_000]
    assert thompson(3, min_probability=1 / 3).weights(clear, [0, 2])[1] == 333_334


def test_turns_have_no_weights():
    assert policy_of(design()).weights(coins((1, 2), (1, 2)), [0, 1]) is None


@pytest.mark.parametrize(
    ("method", "assigned", "remaining", "recommended"),
    [
        ("turns", [101, 100, 100], [0, 1, 2], 2),
        ("turns", [101, 100, 100], [0, 1], 1),
        ("turns", [100, 100, 10], [0, 1, 2], 1),
        ("thompson", [101, 100, 100], [0, 1, 2], 0),
        ("thompson", [500, 100, 100], [1, 2], 2),
    ],
)
def test_the_most_assigned_is_recommended_and_the_estimate_breaks_a_tie(
    method, assigned, remaining, recommended
):
    policy = policy_of(design(3, allocation={"method": method}))
    assert policy.recommend(coins((4, 10), (5, 10), (6, 10)), assigned, remaining) == recommended
