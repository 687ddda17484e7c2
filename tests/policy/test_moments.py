"""Moments and the portable functions, against exact or library arithmetic."""

import math
from fractions import Fraction

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_alloc.policy import Moments, portable
from tests.policy.designs import sample

distances = st.lists(st.floats(-1, 1), max_size=30)


@settings(derandomize=True, deadline=None)
@given(distances.filter(bool), distances, st.sampled_from([0, 1e9, -1e12]))
def test_merged_moments_match_exact_arithmetic(first, second, centre):
    values = [centre + distance for distance in first + second]
    merged = Moments()
    merged.merge(sample(values[: len(first)]))
    merged.merge(sample(values[len(first) :]))
    mean = sum(map(Fraction, values)) / len(values)
    central = [sum((Fraction(v) - mean) ** k for v in values) / len(values) for k in (2, 3, 4)]
    exact = [len(values), mean - Fraction(centre), *central]
    assert merged.summary(centre) == pytest.approx([float(each) for each in exact], abs=1e-12)


def test_a_million_outcomes_near_a_billion_keep_their_variance():
    moments = Moments()
    batch = sample([1e9 - 1, 1e9 + 1] * 500)
    for _ in range(1000):
        moments.merge(batch)
    assert moments.summary() == (1_000_000, 1e9, 1, 0, 1)


def test_repeated_is_the_same_as_adding():
    assert Moments.repeated(3, 4) == sample([3] * 4)
    assert Moments.repeated(3, 0) == Moments()


def test_the_widest_outcomes_stay_finite_and_survive_storage():
    moments = Moments.repeated(-1e30, 10**15)
    moments.merge(Moments.repeated(1e30, 10**15))
    assert moments.summary(-1e30, 2e30)[1:] == pytest.approx((0.5, 0.25, 0, 0.0625))
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(moments), type=Moments) == moments


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-300, 1e300), st.floats(-700, 700))
def test_portable_functions_match_the_c_library(positive, power):
    assert portable.log(positive) == pytest.approx(math.log(positive), rel=1e-14, abs=1e-16)
    assert portable.exp(power) == pytest.approx(math.exp(power), rel=1e-12, abs=0)
