"""The learner alone, on outcomes whose truth is known."""

import random
from itertools import product

import msgspec
import pytest

from stream_alloc.events import MAX_EVENT_BYTES
from stream_alloc.learning.cells import MOST_PERIODS, CellSums
from stream_alloc.learning.learner import Learner
from stream_alloc.policy import Bins, Moments
from stream_alloc.policy.edition2 import pooled
from tests.support.events import experiment
from tests.support.pooled_worlds import additive, crossed


def design(covariates=6, **changes):
    cuts = {f"x{n}": {"cuts": [1, 2, 3]} for n in range(covariates)}
    return experiment(edition=2, allocation={"method": "pooled"}, covariates=cuts, **changes)


def fitted(trial, subjects, draw):
    """`draw(rng, x, share of the run)` gives a treatment, an outcome, and perhaps `allowed`."""
    rng, learner, factors = random.Random(1), Learner(trial), Bins(trial).factors

    def parts(x):
        return [factor.parts[place] for factor, place in zip(factors, x, strict=True)]

    for number in range(subjects):
        x = [rng.randrange(4) for _ in factors]
        treatment, value, *allowed = draw(rng, x, number / subjects)
        learner.add(parts(x), treatment, 1 + number // 100, Moments(1, value), *allowed)
    model = learner.fit()
    forecaster = pooled.Forecaster(model)

    def gaps(*x):
        """Each treatment less the first, in own units."""
        effects = forecaster.forecast(parts([*x, *[0] * (len(factors) - len(x))])).effects
        return [model.unit * (each - effects[0]) for each in effects]

    return gaps, model


def evenly(effects):
    def draw(rng, x, _):
        treatment = rng.randrange(3)
        return treatment, float(rng.random() < 0.3 + 0.05 * x[0] + effects(x)[treatment])

    return draw


@pytest.mark.parametrize("effects", [additive, crossed])
def test_it_finds_who_benefits_among_sixteen_million_bins(effects):
    gaps, _ = fitted(design(12), 15_000, evenly(effects))
    regrets = []
    for x in product(range(4), repeat=5):
        found, truth = gaps(*x), effects(x)
        regrets.append(max(truth) - truth[found.index(max(found))])
    assert sum(regrets) / len(regrets) < 0.005  # an even split loses over 0.05


def test_useless_covariates_move_the_estimates_little():
    gaps, _ = fitted(design(12), 6000, evenly(lambda x: (0, 0.05, 0.1)))
    rng = random.Random(0)
    found = [gaps(*(rng.randrange(4) for _ in range(12)))[2] for _ in range(200)]
    # With every covariate taken at face value, they would range over more than 0.4.
    assert max(found) - min(found) < 0.1 and min(found) > 0


def test_a_common_trend_is_not_put_down_to_the_treatment_that_came_late():
    def draw(rng, x, share):
        treatment = int(rng.random() < 0.1 + 0.8 * share)
        return treatment, rng.gauss(10 * share - treatment, 2)

    gaps, _ = fitted(design(4, treatments=["a", "b"], outcome={"range": [-20, 30]}), 4000, draw)
    assert gaps()[1] == pytest.approx(-1, abs=0.25)  # lifetime means give +1.7


def test_subjects_with_an_allowed_list_are_compared_among_themselves():
    def draw(rng, x, _):
        if rng.random() < 0.5:  # the frail, who may not have c
            return rng.randrange(2), rng.gauss(-5, 1), (0, 1)
        treatment = rng.randrange(3)
        return treatment, rng.gauss(-0.5 * (treatment == 2), 1), None

    gaps, _ = fitted(design(2, outcome={"range": [-20, 20]}), 3000, draw)
    assert gaps()[2] == pytest.approx(-0.5, abs=0.15)


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
def test_mean_variance_weighs_the_risk_in_each_group(better, sign):
    def draw(rng, x, _):
        treatment = rng.randrange(2)
        spread = 2 if treatment and x[0] > 1 else 1
        return treatment, 1e9 + 3 * x[1] + sign * rng.gauss(0.5 * treatment, spread)

    trial = design(
        3,
        treatments=["safe", "bold"],
        outcome={"range": [1e9 - 50, 1e9 + 50], "better": better},
        welfare={"kind": "mean_variance", "risk_aversion": 1},
    )
    gaps, _ = fitted(trial, 6000, draw)
    assert gaps(0)[1] == pytest.approx(0.5, abs=0.3)
    assert gaps(3)[1] == pytest.approx(0.5 - 3 / 2, abs=0.3)


@pytest.mark.parametrize("subjects", [1, 300])
def test_outcomes_that_are_all_equal_prefer_nothing(subjects):
    gaps, _ = fitted(design(2), subjects, lambda rng, x, _: (rng.randrange(3), 0.1))
    assert gaps() == [0, 0, 0]


def test_the_largest_model_fits_in_an_event():
    trial = design(12, treatments=[f"treatment {n}" for n in range(31)])
    pooled.check_poolable(trial)

    def draw(rng, x, _):
        treatment = rng.randrange(31)
        return treatment, treatment * (sum(x) + x[0] * x[1] + x[2] * x[3]) / 1700

    _, model = fitted(trial, 3000, draw)
    names = len(msgspec.json.encode([model.treatments, model.factors]))
    assert len(msgspec.json.encode(model)) - names + pooled.MAX_LABEL_BYTES < MAX_EVENT_BYTES


def test_models_grow_with_the_logarithm_of_the_outcomes():
    learner, models = Learner(design(0)), 0
    for batch in range(1, 20_001):
        learner.add([], batch % 3, batch, Moments(50, 0.5, 1, 10))
        if learner.is_due:
            learner.prepare()
            models += 1
    assert 100 < models < 200


def test_memory_does_not_grow_with_time():
    cells = CellSums(1)
    for batch in range(5000):
        cells.add([str(batch % 2)], 0, None, batch, Moments(2, batch, 1, 1, 1, 1))
        table = cells.table() if batch % 50 == 49 else None
    assert len(table.sums) <= 2 * 2 * MOST_PERIODS + 50
    assert table.sums[:, :2].sum(axis=0).tolist() == [10_000, 5000 * 4999 + 5000]
