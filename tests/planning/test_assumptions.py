"""The outcomes that a plan draws, against scipy's Beta distribution."""

import pytest
from pytest import approx
from scipy import stats

from stream_alloc.planning.assumptions import PowerAssumptions, shapes
from tests.support.events import experiment

USUAL = [(0.5, 0.1), (0.1, 0.1), (0.9, 0.001), (0.5, 12**-0.5)]
NEARLY_BINARY = [(0.2, 0.39), (0.5, 0.49), (0.02, 0.13)]


@pytest.mark.parametrize(("mean", "sd"), USUAL + NEARLY_BINARY)
def test_outcomes_have_the_moments_of_a_beta_distribution(mean, sd):
    size = mean * (1 - mean) / sd**2 - 1
    _, shape = shapes(experiment(edition=2), PowerAssumptions(0.01, mean, sd, 1000, 100, 0))
    skewness = stats.beta(mean * size, (1 - mean) * size).stats("s")
    assert shape.variance == approx(sd**2, rel=1e-6)
    assert shape.third / sd**3 == approx(skewness, abs=1e-6)
