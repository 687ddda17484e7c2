"""Each step of the argument for `anytime`, checked against the outcomes themselves."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_alloc.engine.editions import policy_of
from stream_alloc.policy import Moments, betting, bounds
from stream_alloc.policy.edition2.bounds import lower_limit as sharp_lower_limit
from tests.policy.designs import design, tallied

unit = st.sampled_from([0.0, 1.0]) | st.floats(0, 1)
samples = st.builds(
    np.repeat, st.lists(unit, min_size=1, max_size=6), st.sampled_from([1, 30, 999])
)
seeded = settings(derandomize=True, deadline=None, max_examples=150)
LEVEL = 3.0
each_edition = pytest.mark.parametrize(
    "bound", [partial(betting.lower_limit, LEVEL), partial(sharp_lower_limit, LEVEL)], ids="12"
)


def sample(values):
    return Moments.of(values.tolist())


def wealth(values, truth, floor, stakes):
    """The martingale itself, for each stake that cannot lose everything."""
    stakes = np.array([stake for stake in stakes if stake * (truth - floor) < 1])
    return np.exp(np.minimum(650, np.log1p(np.outer(stakes, values - truth)).sum(axis=1)))


def assert_both_limits_are_won(values, ends, found, span):
    """Just outside a limit, the true mixture of bets must have reached its level."""
    stakes = np.array(betting.LIMIT_STAKES) / span
    for sign, limit, floor in ((1, found[0], ends[0]), (-1, found[1], ends[1])):
        if sign * (limit - floor) > 1e-9:
            won = wealth(sign * values, sign * limit, sign * floor, stakes).sum() / len(stakes)
            assert won >= np.exp(LEVEL) * (1 - 1e-6)


@each_edition
@seeded
@given(samples)
def test_limits_for_the_mean(bound, values):
    found = bounds.mean_sides(sample(values).summary()).limits(bound)
    assert_both_limits_are_won(values, (0, 1), found, 1)


@each_edition
@seeded
@given(samples, unit, st.sampled_from([(0, 1), (1, 0.1), (1, 2), (1, 30)]))
def test_limits_for_higher_moments_hold_for_any_true_mean_within_its_own(
    bound, values, place, weights
):
    summary, (a, b) = sample(values).summary(), weights
    means = bounds.mean_sides(summary).limits(bound)
    mean = means[0] + place * (means[1] - means[0])
    everything = np.append(np.linspace(0, 1, 2001), [mean, *values[:: len(values) // 6 + 1]])
    quadratic = bounds.quadratic_sides(summary, means, a, b).limits(bound)
    for variable, found, span in (
        (lambda u: a * u - b * (u - mean) ** 2, quadratic, a + b / 2),
        (lambda u: (u - mean) ** 3, bounds.third_limits(summary, means, bound), 0.25),
        (lambda u: (u - mean) ** 4, bounds.fourth_limits(summary, means, bound), 0.125),
    ):
        ends = variable(everything).min(), variable(everything).max()
        assert_both_limits_are_won(variable(values), ends, found, span)


@seeded
@given(samples, samples, st.lists(unit, min_size=4, max_size=4).map(sorted))
def test_pair_wealth_is_at_most_the_true_wealth_anywhere_in_the_null(leader, rival, means):
    low, leader_mean, rival_mean, high = means
    backed = bounds.mean_sides(sample(leader).summary()).backed
    opposed = bounds.mean_sides(sample(rival).summary()).opposed
    stakes = [s for s in betting._PAIR_STAKES if s * max(leader_mean, 1 - rival_mean) < 1]
    logs = np.log1p(np.outer(stakes, np.append(leader - leader_mean, rival_mean - rival))).sum(1)
    true = np.exp(np.minimum(logs, 650)).sum() / len(betting._PAIR_STAKES)
    assert betting.pair_wealth(backed, opposed, low, high) <= true * (1 + 1e-6)


def test_the_exact_chance_of_a_mistake_between_equal_coins_is_within_error():
    """Every path of 24 batches of ten outcomes each, with no sampling error."""
    error, step = 0.3, np.array([1, 10, 45, 120, 210, 252, 210, 120, 45, 10, 1]) / 1024
    policy = policy_of(design(elimination={"error": error}))
    alive, lost = np.ones((1, 1)), 0.0
    for size in range(10, 250, 10):
        for axis in (0, 1):
            alive = np.apply_along_axis(np.convolve, axis, alive, step)
        coins = [tallied({1: wins, 0: size - wins}) for wins in range(size + 1)]
        for first, second in zip(*np.nonzero(np.triu(alive, 1) > 1e-7), strict=True):
            if second - first > (size / 2) ** 0.5 and policy.eliminate(
                0, [coins[first], coins[second]], [size, size], [0, 1]
            ):
                lost += alive[first, second]
                alive[first, second] = 0
    assert error / 100 < lost <= error


def test_evidence_names_the_test_and_its_figures():
    policy = policy_of(design(3, outcome={"range": [0, 10]}))
    moments = [tallied({10: wins, 0: 1000 - wins}) for wins in (600, 515, 100)]
    near, far = policy.eliminate(0, moments, [1000] * 3, [0, 1, 2])
    assert (near.treatment, near.beaten_by, near.evidence["test"]) == (1, 0, "pairwise")
    assert near.evidence["wealth"] >= near.evidence["wealth_needed"] == pytest.approx(2 / 0.045)
    assert (near.evidence["best_welfare"], near.evidence["gap"]) == pytest.approx((6, 0.85))
    assert (far.treatment, far.evidence["test"]) == (2, "limits")
    assert 1 < far.evidence["upper_limit"] < far.evidence["best_lower_limit"] < 6


def test_unequal_counts_and_an_empty_treatment_do_not_block_a_clear_verdict():
    moments = [tallied({1: 90_000, 0: 10_000}), tallied({1: 30, 0: 70}), Moments()]
    [verdict] = policy_of(design(3)).eliminate(0, moments, [100_000, 100, 5], [0, 1, 2])
    assert (verdict.treatment, verdict.beaten_by) == (1, 0)
