"""Edition 2's tests between two treatments, checked against the outcomes themselves."""

import json
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_alloc import Engine
from stream_alloc.engine.editions import policy_of
from stream_alloc.policy import Stratum
from stream_alloc.policy.edition2 import mean_test, mixture
from stream_alloc.policy.edition2.budget import share_of_error
from stream_alloc.simulation.world import moments_of
from tests.policy.designs import WELFARES, design, sample, tallied
from tests.support.events import arrival, boundary, handle_all, outcome, reinstate, withdraw

unit = st.sampled_from([0.0, 1.0]) | st.floats(0, 1)
outcomes = st.lists(unit, min_size=1, max_size=5)


def count(policy, state, *samples):
    """One stratum, in which treatment n had the nth sample's outcomes."""
    found = {each: moments for each, moments in enumerate(samples) if moments}
    stratum = Stratum({each: moments.count for each, moments in found.items()}, found)
    state.open_batches.append(0)
    policy.count_batches(state, lambda _: [stratum])


@settings(max_examples=150)
@given(st.lists(st.tuples(outcomes, outcomes), min_size=2, max_size=6))
def test_the_sums_never_overstate_the_wealth_of_the_bets(strata):
    policy = policy_of(design(edition=2))
    state, payoffs = policy.new_bin(), []
    for first, second in strata:
        levels = [record.level for record in state.records]
        if None not in levels:
            centre, most = np.mean(levels), max(len(first), len(second))
            unit_stake = 1 / most / max(centre, 1 - centre)
            payoffs += [unit_stake * len(second) * (value - centre) for value in first]
            payoffs += [-unit_stake * len(first) * (value - centre) for value in second]
        count(policy, state, sample(first), sample(second))
    ladder, test = mean_test._LADDER, mean_test.MeanTest(policy.welfare, 0.05)
    assert sum(np.exp(ladder.log_shares)) <= 1
    for sign, backed in ((1, 0), (-1, 1)):
        true = np.log1p(sign * np.outer(ladder.stakes, payoffs)).sum(axis=1) + ladder.log_shares
        claimed = [
            bet.log_wealth for bet in test._payoffs(state, backed, 1 - backed).bets(1, 99, 1)
        ]
        assert np.all(claimed <= true + 1e-9)
        assert claimed[:20] == pytest.approx(true[:20], abs=1e-9)  # small stakes lose nothing


@given(st.lists(st.tuples(st.floats(-20, 20), st.floats(0.1, 100)), min_size=1, max_size=4))
def test_a_mixture_has_reached_its_level_at_its_limit(bets):
    bets = [mixture.Bet(*each) for each in bets]
    assert mixture.wealth(bets, mixture.lower_limit(bets, 3.0)) >= np.exp(3) * (1 - 1e-9)


def test_no_treatment_risks_more_than_error_however_many_join():
    joined = [3, 3, 3, 5, 5, *range(6, 101)]
    for loser in range(len(joined)):
        shares = [share_of_error(joined, winner, loser) for winner in range(100) if winner != loser]
        assert 0.94 < sum(shares) <= 1


def test_sixty_successes_in_sixty_say_something():
    policy = policy_of(design(edition=2))
    low, high = policy.estimate(tallied({1: 60})).interval
    # No valid limit is above the rate at which this happens one time in forty.
    assert 0.8 < low <= 0.025 ** (1 / 60) and high == 1
    assert policy.estimate(tallied({0: 60})).interval == pytest.approx((0, 1 - low))


@pytest.mark.parametrize("rule", ["anytime", "asymptotic"])
@pytest.mark.parametrize("welfare", WELFARES)
def test_the_interval_for_a_difference_holds_at_every_look_and_narrows(welfare, rule):
    experiment = design(edition=2, welfare=WELFARES[welfare], elimination={"rule": rule})
    policy, rng, shapes = policy_of(experiment), np.random.default_rng(0), [(2, 3), (6, 4)]
    scores = [moments_of(rng.beta(*shape, 50_000)) for shape in shapes]
    control, other = (policy.estimate(each).welfare for each in scores)
    missed = 0
    for _ in range(20):
        state, intervals = policy.new_bin(), []
        for size in (5, 20, 100, 400, 2000):
            drawn = [rng.beta(*shape, size * n) for n, shape in enumerate(shapes, 1)]
            count(policy, state, *map(moments_of, drawn))
            intervals.append(policy.difference(state, 1)[1] or (-np.inf, np.inf))
        missed += any(not low <= other - control <= high for low, high in intervals)
    assert missed <= 1
    assert np.diff(intervals[-1]) < 0.6 * np.diff(intervals[-2]) < np.inf


def test_small_strata_with_unequal_missingness_and_a_moving_level_keep_their_interval():
    """The level climbs faster than the centre can follow, and only one treatment loses outcomes."""
    missed, widths = 0, []
    for seed in range(6):
        rng, engine = random.Random(seed), Engine(design(edition=2), f"secret {seed}")
        intervals = []
        for subject in range(1000):
            [each] = engine.handle(arrival(subject))
            if each["treatment"] == "t0" or rng.random() < 0.5:
                engine.handle(outcome(subject, rng.random() < min(0.95, subject / 300)))
            [*_, status] = engine.handle(boundary(subject))
            intervals.append(status["treatments"]["t1"]["difference_interval"] or (-1, 1))
        missed += any(not low <= 0 <= high for low, high in intervals)
        widths.append(np.diff(intervals[-1]))
    assert not missed and np.mean(widths) < 0.6


def test_a_treatment_is_brought_back_and_judged_again_on_what_is_known():
    policy = policy_of(design(3, edition=2))
    state = policy.new_bin()
    for size in (5, 100):
        count(policy, state, *(tallied({1: n * size, 0: (10 - n) * size}) for n in (9, 5, 1)))
    gone = policy.review(0, state, [])
    assert {each[:2] for each in gone} == {(1, 0), (2, 0)}
    assert [each[:2] for each in policy.reconsider(0, state, [0])] == [(2, 1)]
    assert state.remaining == [1] and state.records[1].has_returned
    assert [each[:2] for each in policy.reconsider(0, state, [])] == [(1, 0)]
    assert state.remaining == [0] == [state.recommended]


def test_a_newcomer_is_ranked_on_all_its_comparisons():
    """It just beats t1, which had a long lead over t0, but is far behind t0."""
    policy = policy_of(design(3, edition=2))
    state = policy.new_bin()
    for rates in [(50, 52, 0)] * 20 + [(55, 45, 46), (0, 50, 50)]:
        count(policy, state, *(rate and tallied({1: rate, 0: 100 - rate}) for rate in rates))
    assert not policy.review(0, state, [])
    assert policy.difference(state, 2)[0] < -0.05 and state.recommended == 1


def test_a_circle_of_victories_leaves_one_treatment():
    policy = policy_of(design(3, edition=2))
    state, good, bad = policy.new_bin(), tallied({1: 90, 0: 10}), tallied({1: 10, 0: 90})
    for samples in ((good, good, good), (good, bad, None), (None, good, bad), (bad, None, good)):
        count(policy, state, *samples)
    policy.review(0, state, [])
    assert len(state.remaining) == 1


@pytest.mark.parametrize(
    ("rule", "welfare"), [("anytime", "mean"), ("anytime", "mean_variance"), ("asymptotic", "mean")]
)
def test_a_margin_ends_a_tie_in_the_welfares_own_units(rule, welfare):
    def subjects_needed(**margin):
        tables = {"outcome": {"range": [0, 100]}, "elimination": {"rule": rule, **margin}}
        stated = WELFARES[welfare] and {"kind": welfare, "risk_aversion": 0.01}
        policy = policy_of(design(edition=2, welfare=stated, **tables))
        state = policy.new_bin()
        for batch in range(1, 200):
            count(policy, state, *[tallied({30: 25, 70: 25})] * 2)
            if verdicts := policy.review(0, state, []):
                assert verdicts[0].evidence["margin"] == pytest.approx(margin["margin"])
                return 50 * batch
        return None

    assert subjects_needed() is None
    # A fixed-size test at the same level needs 2 × (1.645 × 20 / 4)² = 135.
    assert 135 < subjects_needed(margin=4) < 1000 < subjects_needed(margin=2) + 400


def test_asymptotic_needs_no_range_and_waits_for_a_rare_outcome():
    policy = policy_of(design(edition=2, elimination={"rule": "asymptotic"}))
    state = policy.new_bin()
    count(policy, state, tallied({0: 300}), tallied({1e6: 150, 2e6: 150}))
    assert not policy.review(0, state, []) and policy.difference(state, 1) == (1.5e6, None)
    count(policy, state, tallied({0: 290, 5e6: 10}), tallied({1e6: 150, 2e6: 150}))
    [verdict] = policy.review(0, state, [])
    assert (verdict.treatment, verdict.evidence["test"]) == (0, "asymptotic")


@st.composite
def trials(draw):
    low, width = draw(st.sampled_from([(0, 1), (1e9, 2), (-1e29, 2e29), (0, 1e-29), (60, 160)]))
    rule = draw(st.sampled_from(["anytime", "asymptotic", "paper"]))
    welfare = draw(st.sampled_from(["mean", "variance"] if width != 1 else list(WELFARES)[:3]))
    experiment = design(
        draw(st.sampled_from([2, 3, 12])),
        edition=2,
        outcome={
            "range": [low, low + width],
            "better": draw(
                st.sampled_from(["higher"] * (welfare == "sharpe") or ["higher", "lower"])
            ),
        },
        welfare=WELFARES[welfare],
        elimination={"rule": rule},
        allocation={"method": draw(st.sampled_from(["turns", "random", "thompson"]))},
    )
    batches = st.tuples(
        st.sampled_from([1, 2, 5, 150]), st.sampled_from([0, 0.5, 1]), st.integers(0, 9)
    )
    return experiment, draw(st.lists(batches, min_size=1, max_size=8))


@settings(max_examples=60)
@given(trials())
def test_every_status_is_finite_and_agrees_with_itself(trial):
    experiment, batches = trial
    engine, rng, (low, high) = Engine(experiment, "s"), random.Random(0), experiment.outcome.range
    for batch, (size, spread, action) in enumerate(batches):
        for each in handle_all(engine, (arrival(f"{batch} {n}") for n in range(size))):
            good = rng.random() < 0.5 + spread * (0.5 if each["treatment"] == "t1" else -0.5)
            engine.handle(
                outcome(each["subject"], rng.choice([high if good else low] * 9 + [None]))
            )
        control = [withdraw, reinstate][action % 2](f"c{batch}", f"t{action // 2}")
        for event in handle_all(engine, [boundary(batch), control]):
            json.dumps(event, allow_nan=False)
        [status] = engine.status()
        cells = status["treatments"]
        assert cells[status["recommended"]]["active"]
        assert sum(cell["probability"] for cell in cells.values()) == pytest.approx(1)
        for cell in cells.values():
            assert cell["active"] == (not cell["withdrawn"] and not cell["beaten_by"])
            assert not cell["beaten_by"] or not cells[cell["beaten_by"]]["withdrawn"]
            if ends := cell["difference_interval"]:
                assert ends[0] <= cell["difference"] <= ends[1]
