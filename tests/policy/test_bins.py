"""Every subject falls in exactly one bin, or is refused with the cause."""

import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_alloc.experiment import ExperimentError
from stream_alloc.policy import Bins, CovariateError
from tests.policy.designs import design

CLINIC = Bins(
    design(
        covariates={
            "age": {"range": [18, 110], "cuts": [40, 65]},
            "sex": {"levels": ["female", "male"]},
        }
    )
)


def label_of(covariate, value):
    bins = Bins(design(covariates={"x": covariate}))
    return bins.label(bins.locate({"x": value}))


def describes(label, subject):
    """Read a label as the condition that it states."""
    for condition in label.split(", "):
        if match := re.fullmatch(r"(\w+)=(\w+)", condition):
            holds = subject[match[1]] == match[2]
        else:
            holds = condition.startswith("any ") or eval(condition, {}, subject)
        if not holds:
            return False
    return True


def test_labels_are_readable_and_in_the_order_of_the_file():
    assert [CLINIC.label(bin) for bin in range(len(CLINIC))] == [
        "age<40, sex=female",
        "age<40, sex=male",
        "40<=age<65, sex=female",
        "40<=age<65, sex=male",
        "age>=65, sex=female",
        "age>=65, sex=male",
    ]


def test_no_covariates_is_one_bin():
    bins = Bins(design())
    assert (len(bins), bins.locate({"other": 1}), bins.label(0), bins.share(0)) == (1, 0, "all", 1)


tenths = st.integers(-30, 30).map(lambda count: count / 10)
points = tenths | st.floats(-3, 3)


@settings(derandomize=True, deadline=None)
@given(st.sets(tenths, max_size=4), st.integers(1, 12), points, points, st.sampled_from("abc"))
def test_bins_partition_the_space(cuts, splits, x, y, kind):
    covariates = {
        "x": {"cuts": sorted(cuts)},
        "kind": {"levels": ["a", "b", "c"]},
        "y": {"range": [-3, 3], "splits": splits},
    }
    bins, subject = Bins(design(covariates=covariates)), {"x": x, "y": y, "kind": kind}
    holding = [bin for bin in range(len(bins)) if describes(bins.label(bin), subject)]
    assert holding == [bins.locate(subject)]
    assert math.fsum(map(bins.share, range(len(bins)))) == pytest.approx(1)


@pytest.mark.parametrize(("low", "splits"), [(0, 10), (0, 100), (0.1, 9), (-0.7, 17)])
def test_a_value_on_a_decimal_edge_goes_up(low, splits):
    bins = Bins(design(covariates={"x": {"range": [low, 1], "splits": splits}}))
    for part in range(1, splits):
        edge = round(low + part * (1 - low) / splits, 6)
        assert bins.locate({"x": edge}) == bins.locate({"x": str(edge)}) == part
        assert bins.locate({"x": math.nextafter(edge, -1)}) == part - 1
    assert (bins.locate({"x": low}), bins.locate({"x": 1})) == (0, splits - 1)


@pytest.mark.parametrize("spelling", [1, 1.0, "1", " 1.0 ", "1e0", True, "TRUE"])
def test_spellings_of_a_numeric_level(spelling):
    assert label_of({"levels": [0, 1]}, spelling) == "x=1"


@pytest.mark.parametrize("spelling", ["Köln", " KÖLN\t", "ko\u0308ln"])
def test_spellings_of_a_word(spelling):
    assert label_of({"levels": ["NA", "Köln"]}, spelling) == "x=Köln"


def test_labels_differ_even_when_levels_look_like_labels():
    covariates = {"a": {"levels": ["p", "p, b=q"]}, "b": {"levels": ["r", "q, b=r"]}}
    bins = Bins(design(covariates=covariates))
    assert len({bins.label(bin) for bin in range(4)}) == 4


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("age", None, "is missing"),
        ("age", math.nan, "not a finite number"),
        ("age", "1e999", "not a finite number"),
        pytest.param("age", 10**5000, "not a finite number", id="huge"),
        ("age", True, "not a number"),
        ("age", "5_4", "not a number"),
        ("age", "nan", "not a number"),
        ("age", [54], "not a number"),
        ("age", 17.9, "17.9 is outside the range 18 to 110"),
        ("sex", None, "is missing"),
        ("sex", "other", "unknown level 'other'"),
        ("sex", {"a": 1}, "unknown level"),
        ("sex", math.nan, "unknown level"),
        pytest.param("sex", "x" * 60_000, "unknown level", id="long"),
        pytest.param("sex", [10**5000], "unknown level", id="huge in a list"),
    ],
)
def test_a_bad_value_is_refused_with_its_field_and_cause(field, value, cause):
    with pytest.raises(CovariateError, match=f"covariates.{field}.*{cause}") as refusal:
        CLINIC.locate({"age": 54, "sex": "male", field: value})
    assert len(str(refusal.value)) < 200


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None)
@given(json_values, st.sampled_from(["age", "sex"]))
def test_any_json_value_is_placed_or_refused(value, field):
    try:
        assert 0 <= CLINIC.locate({"age": 54, "sex": "male", field: value}) < 6
    except CovariateError as refusal:
        assert field in str(refusal)


def test_the_limit_on_bins():
    axis = {"range": [0, 1], "splits": 10}
    assert len(Bins(design(covariates=dict.fromkeys("abcde", axis)))) == 100_000
    with pytest.raises(ExperimentError, match="more than 100,000 bins"):
        Bins(design(covariates=dict.fromkeys("abcdefghijklmnop", axis)))


def test_splits_finer_than_floats_are_refused():
    with pytest.raises(ExperimentError, match="too narrow"):
        Bins(design(covariates={"x": {"range": [1e15, 1e15 + 1], "splits": 100}}))


WEALTH = {
    "wealth": {"range": [0, 100], "cuts": [50], "by": "sex", "cuts_for": {"Male": [10, 20]}},
    "sex": {"levels": ["female", "male"]},
    "region": {"groups": {"south": ["Rome"], "north": ["Oslo", "Bergen"]}},
}


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 100), st.sampled_from(["female", "male"]), st.sampled_from(["Oslo", "Rome"]))
def test_cuts_by_level_and_groups_partition_the_space(wealth, sex, town):
    bins = Bins(design(covariates=WEALTH))
    described = {"wealth": wealth, "sex": sex, "region": "north" if town == "Oslo" else "south"}
    holding = [bin for bin in range(len(bins)) if describes(bins.label(bin), described)]
    assert (len(bins), holding) == (10, [bins.locate({**described, "region": town})])
    assert math.fsum(map(bins.share, range(10))) == pytest.approx(1)


def test_a_linear_score_on_a_decimal_cut_goes_up():
    risk = {"score": {"a": 0.1, "b": -1}, "intercept": 0.7, "cuts": [0.8]}
    bins = Bins(design(covariates={"risk": risk}))
    assert 0.7 + 0.1 < 0.8
    assert bins.label(bins.locate({"a": 1, "b": "0"})) == "risk>=0.8"
    assert bins.label(bins.locate({"a": 1, "b": 1e-9})) == "risk<0.8"
    with pytest.raises(CovariateError, match=r"covariates\.b is missing"):
        bins.locate({"a": 1})
    with pytest.raises(CovariateError, match=r"covariates\.risk: inf is outside"):
        bins.locate({"a": 1.7e308, "b": -1.7e308})


@pytest.mark.parametrize(
    ("subjects", "largest", "treatments", "smoothness", "dimensions", "splits"),
    [
        (1000, 1, 2, 1, 1, 10),  # exactly the cube root
        (999, 1, 2, 1, 1, 9),
        (1_000_000, 50, 3, 1, 2, 6),  # (10⁶ / (100 ln 100))^(1/4) = 6.83
        (1_000_000, 50, 3, 0.5, 1, 46),  # and its square, 46.6
        (10, 100, 2, 1, 2, 1),
    ],
)
def test_automatic_splits(subjects, largest, treatments, smoothness, dimensions, splits):
    experiment = design(
        treatments,
        expected_subjects=subjects,
        batches={"largest": largest},
        bins={"smoothness": smoothness},
        covariates={name: {"range": [0, 1], "splits": "auto"} for name in "xy"[:dimensions]},
    )
    assert len(Bins(experiment)) == splits**dimensions


def shares(stated):
    covariates = {"x": {"range": [0, 10], "cuts": [1, 4]}}
    bins = Bins(design(covariates=covariates, bins={"shares": stated}))
    return [bins.share(bin) for bin in range(3)]


def test_bins_with_no_stated_share_divide_the_rest_by_volume():
    assert shares({}) == pytest.approx([0.1, 0.3, 0.6])
    assert shares({"x<1": 0.7}) == pytest.approx([0.7, 0.1, 0.2])
    assert shares({"x<1": 0.33, "1<=x<4": 0.33, "x>=4": 0.33}) == [0.33] * 3


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"x>4": 0.5}, "the nearest known bin is 'x>=4'"),
        ({"x<1": 0.5, "x>=4": 0.5}, "leave out some bins"),
        ({"x<1": 0.5, "1<=x<4": 0.5, "x>=4": 0.5}, "add up to 1.5"),
    ],
)
def test_shares_that_cannot_be_right_are_refused(stated, message):
    with pytest.raises(ExperimentError, match=message):
        shares(stated)


def test_a_label_names_its_bin_whatever_its_parts_hold():
    covariates = {
        "a, b": {"levels": ["x", "x, y", 'q", "r']},
        "sex": {"levels": ["f", "m"]},
        "income": {"by": "sex", "cuts_for": {"f": [1], "m": [1, 2]}, "allow_missing": True},
    }
    found = Bins(design(edition=2, covariates=covariates))
    labels = [found.label(bin) for bin in range(len(found))]
    assert list(map(found.named, labels)) == list(range(21))
    for wrong in ("", "all", labels[0] + ", z=1", labels[0].rpartition(", ")[0]):
        assert (found.named(wrong), found.order(wrong)) == (None, 21)
    assert Bins(design()).named("all") == 0


@pytest.mark.parametrize("count", [3, 19])
def test_the_shares_of_all_bins_are_counted_without_visiting_them(count):
    ends = {f"x{n}": {"range": [0, 50], "cuts": [n + 1, 23.3, 29.9 + n]} for n in range(count)}
    found = Bins(design(edition=2, covariates=ends))
    shares = found.shares()
    assert shares.total() == 4**count and len(shares) <= 100_000
    assert sum(share * bins for share, bins in shares.items()) == pytest.approx(1)
    if count == 3:
        assert sorted(shares.elements()) == sorted(map(found.share, range(64)))
