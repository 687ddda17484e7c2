"""What `check` warns of in a file that is valid."""

import json

import pytest

from tests.support.cli import invoke
from tests.support.site import write_experiment


@pytest.fixture
def warnings(tmp_path):
    def warnings(**design):
        file = write_experiment(tmp_path / "t.toml", edition=2, treatments=["a", "b"], **design)
        return " ".join(json.loads(invoke("check", file, "--json"))["warnings"])

    return warnings


def balanced(*levels):
    return {f"f{n}": {"levels": [*range(k)], "use": "balance"} for n, k in enumerate(levels)}


def test_balance_groups_that_are_too_many_are_warned_of(warnings):
    six = balanced(8, 2, 2, 2, 2, 2)
    assert "256 balance groups are too many for 100" in warnings(
        covariates=six, expected_subjects=100
    )
    assert "too many for fewer than 1,536 subjects" in warnings(covariates=six)
    assert "40 balance groups" in warnings(covariates=balanced(40), expected_subjects=100)
    assert not warnings(covariates=six, expected_subjects=5000)
    assert not warnings(covariates=balanced(8), expected_subjects=100)


@pytest.mark.parametrize(
    ("name", "cut", "warns"),
    [
        ("app_version", 5.9, True),
        ("osVer", 17.4, True),
        ("app_version", 51001, False),
        ("conversion", 0.5, False),
    ],
)
def test_a_version_that_is_cut_as_a_number_is_warned_of(warnings, name, cut, warns):
    assert ("looks like a version" in warnings(covariates={name: {"cuts": [cut]}})) == warns
