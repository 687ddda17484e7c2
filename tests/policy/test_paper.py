"""The paper's rule, against its formula."""

from collections import defaultdict

import pytest

from stream_alloc import Engine
from stream_alloc.engine.editions import policy_of
from stream_alloc.policy import Moments
from tests.policy.designs import design


def first_elimination(experiment, outcomes, batch_size, delay=0, covariates=None, batches=130):
    """Give each treatment its fixed outcome, `delay` batches late, until one is eliminated."""
    engine = Engine(experiment, secret="a secret for tests")
    due = defaultdict(list)
    for batch in range(1, batches + 1):
        for index in range(batch_size):
            subject = f"{batch}-{index}"
            arrival = {"type": "arrival", "subject": subject, "covariates": covariates}
            [assignment] = engine.handle(arrival)
            value = outcomes[assignment["treatment"]]
            due[batch + delay].append({"type": "outcome", "subject": subject, "value": value})
        for outcome in due.pop(batch, []):
            assert engine.handle(outcome) == []
        for event in engine.handle({"type": "boundary", "id": batch}):
            if event["type"] == "elimination":
                return event
    return None


# Worked by hand. With a gap of 1 the rule is B ≥ 512 γ² ā² max(ln(T / B), 1), and B is half of
# the subjects in the batches counted so far.
@pytest.mark.parametrize(
    ("expected_subjects", "options", "batch_size", "delay", "batch"),
    [
        # B = 2400: 2048 ln(8000/2400) = 2465.7. B = 2450: 2048 ln(8000/2450) = 2423.5.
        (8000, {}, 100, 0, 49),
        (8000, {}, 100, 3, 52),
        # T/B < e, so logbar is 1, and B = 2048 meets the threshold with equality.
        (5000, {}, 128, 0, 32),
        # 512 × 0.25 = 128. B = 400: 128 ln 25 = 412.0. B = 410: 128 ln 24.39 = 408.9.
        (10_000, {"noise_range": 0.5}, 20, 0, 41),
        (10_000, {"noise_range": 0.5}, 20, 7, 48),
        # 2048 × 0.01 = 20.48. B = 93: 20.48 ln 107.5 = 95.8. B = 96: 20.48 ln 104.2 = 95.2.
        (10_000, {"gamma": 0.1}, 6, 2, 34),
    ],
)
def test_eliminates_in_the_batch_of_the_formula(
    expected_subjects, options, batch_size, delay, batch
):
    experiment = design(
        expected_subjects=expected_subjects,
        outcome={"deadline": delay},
        elimination={"rule": "paper", **options},
    )
    event = first_elimination(experiment, {"t0": 0, "t1": 1}, batch_size, delay)
    assert (event["batch"], event["treatment"], event["beaten_by"]) == (batch, "t0", "t1")


def test_own_units_and_lower_change_nothing_but_the_figures():
    experiment = design(
        expected_subjects=10_000,
        outcome={"range": [60, 220], "better": "lower"},
        elimination={"rule": "paper", "noise_range": 0.5},
    )
    event = first_elimination(experiment, {"t0": 60, "t1": 220}, 20)
    assert (event["batch"], event["treatment"], event["gap"]) == (41, "t1", 160)
    assert event["threshold"] == pytest.approx(160 * (408.856 / 410) ** 0.5, rel=1e-5)


def test_a_bin_takes_its_share_of_the_horizon():
    experiment = design(
        expected_subjects=40_000,
        elimination={"rule": "paper", "noise_range": 0.5},
        covariates={"x": {"range": [0, 8], "cuts": [2]}},
    )
    event = first_elimination(experiment, {"t0": 0, "t1": 1}, 20, covariates={"x": 1})
    assert (event["batch"], event["horizon"]) == (41, 10_000)


def test_without_expected_subjects_the_horizon_doubles():
    # B = 130 has T = 512 and needs 128 ln(512/130) = 175.5. B = 150 needs 157.1, and 160, 148.9.
    experiment = design(elimination={"rule": "paper", "noise_range": 0.5})
    event = first_elimination(experiment, {"t0": 0, "t1": 1}, 20)
    assert (event["batch"], event["horizon"]) == (16, 512)


def test_the_least_sampled_treatment_sets_the_threshold():
    policy = policy_of(design(3, expected_subjects=1000, elimination={"rule": "paper"}))
    clear = [Moments.repeated(1, 5000), Moments.repeated(0, 5000)]
    for third in (Moments(), Moments.repeated(0.5, 2047)):
        assert policy.eliminate(0, [*clear, third], [5000] * 3, [0, 1, 2]) == []
    [verdict] = policy.eliminate(0, [*clear, Moments()], [5000] * 3, [0, 1])
    assert verdict.treatment == 1


@pytest.mark.parametrize(
    ("covariate", "steepness", "gamma"),
    [({"cuts": [0]}, 3, 6), ({"cuts": [0]}, 0.5, 2), ({"levels": [0, 1]}, 3, 2)],
)
def test_gamma_is_the_welfare_s_constant_times_the_steepness_of_continuous_covariates(
    covariate, steepness, gamma
):
    experiment = design(
        expected_subjects=100,
        welfare={"kind": "mean_variance", "risk_aversion": 4},
        elimination={"rule": "paper"},
        covariates={"x": covariate},
        bins={"steepness": steepness},
    )
    needed = 2048 * gamma**2
    for count, eliminated in ((needed - 1, 0), (needed + 1, 1)):
        moments = [Moments.repeated(0, count), Moments.repeated(1, count)]
        assert len(policy_of(experiment).eliminate(0, moments, [count] * 2, [0, 1])) == eliminated
