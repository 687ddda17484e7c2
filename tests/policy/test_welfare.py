"""Each welfare's value, constant and interval, in ordinary and in extreme cases."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_alloc.engine.editions import policy_of
from stream_alloc.experiment import ExperimentError
from stream_alloc.policy import Moments
from tests.policy.designs import WELFARES, design, sample, tallied

SKEWNESS = {"kind": "custom", "function": "tests.policy.designs:skewness_averse"}
CV = {"kind": "coefficient_of_variation"}


# The outcomes 2, 2, 2, 6 have mean 3, variance 3 and third central moment 6.
@pytest.mark.parametrize(
    ("welfare", "better", "expected"),
    [
        ({}, "higher", 3),
        ({}, "lower", -3),
        ({"kind": "mean_variance", "risk_aversion": 0.5}, "higher", 2.25),
        ({"kind": "mean_variance", "risk_aversion": 0.5}, "lower", -3.75),
        ({"kind": "variance"}, "lower", -3),
        ({"kind": "sharpe", "min_variance": 1}, "higher", math.sqrt(3)),
        ({"kind": "sharpe", "min_variance": 4}, "higher", 1.5),
        ({**CV, "min_mean": 1}, "higher", -1 / math.sqrt(3)),
        ({**SKEWNESS, "lipschitz": [1, 1, 0.5]}, "higher", 3),
        ({**SKEWNESS, "lipschitz": [1, 1, 0.5]}, "lower", -9),
    ],
)
@pytest.mark.parametrize("ends", [[1, 7], [-50, 20]])
def test_welfare_is_in_own_units_whatever_the_range(welfare, better, expected, ends):
    policy = policy_of(design(welfare=welfare, outcome={"range": ends, "better": better}))
    assert policy.estimate(sample([2, 2, 2, 6]))[:3] == pytest.approx((3, 3, expected))


@pytest.mark.parametrize(
    ("welfare", "ends", "constant"),
    [
        ({}, [0, 1], 1),
        ({"kind": "variance"}, [0, 1], 1),
        ({"kind": "mean_variance", "risk_aversion": 1}, [0, 1], 1),
        ({"kind": "mean_variance", "risk_aversion": 6}, [0, 1], 3),
        ({"kind": "sharpe", "min_variance": 0.04}, [0, 1], 1 / (2 * 0.04**1.5)),
        ({**CV, "min_mean": 0.04, "min_variance": 0.04}, [0, 1], 1 / 0.04**2),
        ({**SKEWNESS, "lipschitz": [1, 2, 0.5]}, [0, 1], 2),
        # In own units, as functions of the mean u and the variance v on [0, 1]:
        ({"kind": "mean_variance", "risk_aversion": 0.02}, [60, 220], 256),  # 160u − 256v
        ({"kind": "variance"}, [0, 10], 100),
        ({"kind": "sharpe", "min_variance": 4}, [10, 20], 2 / (2 * 0.04**1.5)),  # (1 + u)/√v
        ({**SKEWNESS, "lipschitz": [1, 1, 0.5]}, [0, 10], 500),
    ],
)
def test_lipschitz_constants(welfare, ends, constant):
    scored = policy_of(design(welfare=welfare, outcome={"range": ends})).welfare
    assert scored.scale * scored.lipschitz == pytest.approx(constant)


def test_outcomes_near_a_billion_are_decided_like_those_near_zero():
    verdicts = []
    for centre in (0, 1e9):
        experiment = design(
            welfare={"kind": "mean_variance", "risk_aversion": 1},
            outcome={"range": [centre - 1, centre + 1]},
        )
        moments = [
            sample([centre - 1, centre + 1] * 200),
            sample([centre - 0.5, centre + 0.5] * 200),
        ]
        [verdict] = policy_of(experiment).eliminate(0, moments, [400, 400], [0, 1])
        assert policy_of(experiment).estimate(moments[0])[:3] == (centre, 1, centre - 0.5)
        verdicts.append((verdict.treatment, verdict.evidence["gap"], verdict.evidence["test"]))
    assert verdicts[0] == verdicts[1]
    assert verdicts[0][:2] == (0, 0.375)


@pytest.mark.parametrize("welfare", WELFARES)
@pytest.mark.parametrize("rule", ["anytime", "paper"])
def test_no_variance_and_no_outcomes_eliminate_nothing_by_accident(welfare, rule):
    floor = {"min_variance": 0.001} if welfare == "coefficient_of_variation" else {}
    policy = policy_of(design(4, welfare=WELFARES[welfare] | floor, elimination={"rule": rule}))
    few = [Moments.repeated(0.9, 3), Moments.repeated(0, 3), sample([0.1, 0.9]), Moments()]
    assert policy.eliminate(0, few, [3] * 4, [0, 1, 2, 3]) == []
    assert policy.eliminate(0, few, [3] * 4, [0, 1, 2]) == []
    alike = [Moments.repeated(0.3, 10**12), Moments.repeated(0.3, 10**9), Moments(), Moments()]
    assert policy.eliminate(0, alike, [10**12] * 4, [0, 1]) == []
    assert policy.estimate(Moments()) == (None, None, None, None)


@st.composite
def extreme_designs(draw):
    low, high = draw(
        st.sampled_from([(0, 1), (-1e30, 1e30), (0, 1e-20), (1e15, 1e15 + 1), (-7, 0.1)])
    )
    constant = draw(st.sampled_from([1e-50, 1, 1e50]))
    floor = draw(st.sampled_from([1e-50, min(1e50, (high - low) ** 2 / 5)]))
    welfare = draw(
        st.sampled_from(
            [
                {},
                {"kind": "variance"},
                {"kind": "mean_variance", "risk_aversion": constant},
                {"kind": "sharpe", "min_variance": floor},
                {**CV, "min_mean": 1e-50, "min_variance": floor},
                WELFARES["custom"] if high < 1e30 else {},
            ]
        )
    )
    experiment = design(
        3,
        welfare=welfare,
        outcome={"range": [low, high]},
        allocation={"method": draw(st.sampled_from(["turns", "thompson"]))},
        elimination={
            "rule": draw(st.sampled_from(["anytime", "paper"])),
            "error": draw(st.sampled_from([1e-50, 0.05, 0.999])),
        },
    )
    values = st.sampled_from([low, high]) | st.floats(low, high)
    counts = st.dictionaries(values, st.sampled_from([1, 2, 500, 10**6, 10**14]), max_size=3)
    return experiment, [tallied(draw(counts)) for _ in range(3)]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(extreme_designs())
def test_every_published_number_is_finite_and_consistent(case):
    experiment, moments = case
    policy, assigned, remaining = policy_of(experiment), [each.count for each in moments], [0, 1, 2]
    verdicts = policy.eliminate(0, moments, assigned, remaining)
    estimates = [policy.estimate(each) for each in moments]
    json.dumps([verdicts, estimates], allow_nan=False)
    assert len(verdicts) < 3
    assert all(verdict.evidence["gap"] > 0 for verdict in verdicts)
    for estimate in estimates:
        if estimate.welfare is not None:
            assert estimate.interval[0] <= estimate.welfare <= estimate.interval[1]
    if weights := policy.weights(moments, remaining):
        assert (sum(weights), min(weights) > 0) == (1_000_000, True)
    assert policy.recommend(moments, assigned, remaining) in remaining


@pytest.mark.parametrize("welfare", WELFARES)
def test_an_interval_holds_at_every_look_and_narrows(welfare):
    policy = policy_of(design(welfare=WELFARES[welfare], elimination={"error": 0.2}))
    values, chances = (0.0, 0.55, 0.6, 1.0), (0.02, 0.5, 0.45, 0.03)
    truth = policy.estimate(tallied(dict(zip(values, (2, 50, 45, 3), strict=True)))).welfare
    rng, missed = np.random.default_rng(0), 0
    for _ in range(40):
        moments, intervals = Moments(), []
        for size in (1.5 ** np.arange(32)).astype(int):
            counts = rng.multinomial(size, chances).tolist()
            moments.merge(tallied(dict(zip(values, counts, strict=True))))
            intervals.append(policy.estimate(moments).interval)
        missed += any(not low <= truth <= high for low, high in intervals)
        assert intervals[-1][1] - intervals[-1][0] < 0.06 * abs(truth)
    assert missed <= 0.2 * 40


def unbounded(mean, variance):
    return mean / math.sqrt(variance)


def fails_in_one_place(mean):
    return math.nan if mean == 0.3 else mean


@pytest.mark.parametrize(
    ("function", "lipschitz", "message"),
    [
        ("no_such_module:welfare", [1], "cannot import.*PYTHONPATH"),
        ("tests.policy.designs:absent", [1], "cannot import"),
        ("tests.policy.designs:skewness_averse", [1, 1], "missing 1 required"),
        ("tests.policy.designs:skewness_averse", [0.5, 1, 1], "too small to give a valid bound"),
        ("tests.policy.test_welfare:unbounded", [99, 99], r"must be finite.*\(0.5, 0\)"),
    ],
)
def test_a_custom_welfare_with_no_valid_bound_is_refused(function, lipschitz, message):
    with pytest.raises(ExperimentError, match=message):
        policy_of(design(welfare={"kind": "custom", "function": function, "lipschitz": lipschitz}))


def test_a_custom_welfare_that_fails_later_decides_nothing():
    function = "tests.policy.test_welfare:fails_in_one_place"
    policy = policy_of(design(welfare={"kind": "custom", "function": function, "lipschitz": [1]}))
    moments = [Moments.repeated(0.3, 1000), Moments.repeated(1, 1000)]
    assert policy.estimate(moments[0]) == (0.3, 0, None, None)
    assert policy.eliminate(0, moments, [1000, 1000], [0, 1]) == []
