"""The commands that design and try an experiment, as a user runs them."""

import json
import re
from pathlib import Path

import pytest

from tests.support.cli import invoke


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_init_writes_a_file_that_check_accepts_and_never_overwrites(tmp_path):
    invoke("init")
    assert "  40<=age<65, sex=male\n" in invoke("check", "experiment.toml")
    assert len(json.loads(invoke("check", "experiment.toml", "--json"))["bins"]) == 6
    (tmp_path / "experiment.toml").write_text("nmae = 'mine'")
    assert "already exists" in invoke("init", code=2)
    assert "'nmae'; the nearest known key is 'name'" in invoke("check", "experiment.toml", code=2)


def test_the_demo_finds_the_drug_that_suits_each_age():
    demo = json.loads(invoke("demo", "--json"))
    recommended = {status["bin"]: status["recommended"] for status in demo["status"]}
    assert recommended["age<40, sex=male"] == "drug a"
    assert recommended["age>=65, sex=male"] == "drug b"
    assert sum(event["treatment"] == "usual care" for event in demo["eliminations"]) == 6
    assert 0.75 * demo["possible_gain"] < demo["gain"] < demo["possible_gain"]
    # Over the ages 18 to 90 and both sexes, drug a lowers it by 10.12 and drug b by 10.14.
    overall = [each for each in demo["results"]["comparisons"] if each["group"] == "all"]
    assert [low < -10.13 < high < 0 for low, high in (e["interval"] for e in overall)] == [True] * 2


def test_check_warns_when_the_paper_s_rule_can_never_eliminate(tmp_path):
    # With B = n/2 and a gap of 1, the threshold 32 sqrt(2/B) is first met at n = 4,096.
    for subjects, warned in ((4095, True), (4096, False)):
        (tmp_path / "trial.toml").write_text(
            f'name = "t"\ntreatments = ["a", "b"]\nexpected_subjects = {subjects}\n'
            '[outcome]\ndeadline = 0\n[elimination]\nrule = "paper"'
        )
        assert ("can never eliminate" in invoke("check", "trial.toml")) == warned


def test_the_manual_s_scenario_runs_with_the_starter_file(tmp_path):
    invoke("init")
    (tmp_path / "world.toml").write_text(examples("simulate.md", "toml")[0])
    command = ("simulate", "experiment.toml", "world.toml", "--runs", "2", "--processes", "1")
    policies = json.loads(invoke(*command, "--json"))["policies"]
    assert list(policies) == ["design", "even_split", "ucb1", "beta_thompson"]
    assert policies["design"]["regret"]["mean"] < policies["even_split"]["regret"]["mean"] / 2
    assert policies["design"]["regret"]["standard_error"] > 0
    assert "Regret of one new subject afterwards" in invoke(*command, "--no-baselines")
    (tmp_path / "world.toml").write_text("batch_size = [9, 3]")
    refusal = invoke(*command, code=2)
    assert "world.toml: batch_size: must be a whole number or [low, high]" in refusal


def test_the_manual_s_tables_make_one_valid_experiment(tmp_path, monkeypatch):
    first, outcomes, *others = examples("experiment.md", "toml")
    (tmp_path / "outcomes.toml").write_text(first.partition("outcome =")[0] + outcomes)
    assert "order_value" in invoke("check", "outcomes.toml")
    (tmp_path / "all.toml").write_text("\n".join([first, *others]))
    (tmp_path / "my_welfare.py").write_text(examples("experiment.md", "python")[0])
    monkeypatch.syspath_prepend(tmp_path)
    bins = json.loads(invoke("check", "all.toml", "--json"))["bins"]
    assert (len(bins), bins[-1]) == (30, "age>=65, sex=male, income>=50000, risk>=0")


def examples(page, language):
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)
