"""The commands that design and try an experiment, as a user runs them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = Path(sys.executable).with_name("stream-alloc")


@pytest.fixture
def run(tmp_path):
    def run(*arguments):
        return subprocess.run([COMMAND, *arguments], cwd=tmp_path, capture_output=True, text=True)

    return run


def test_init_writes_a_file_that_check_accepts_and_never_overwrites(run, tmp_path):
    assert run("init").returncode == 0
    assert "  40<=age<65, sex=male\n" in run("check", "experiment.toml").stdout
    assert len(json.loads(run("check", "experiment.toml", "--json").stdout)["bins"]) == 6
    (tmp_path / "experiment.toml").write_text("nmae = 'mine'")
    again, checked = run("init"), run("check", "experiment.toml")
    assert (again.returncode, checked.returncode) == (2, 2)
    assert "already exists" in again.stderr
    assert "'nmae'; the nearest known key is 'name'" in checked.stderr


def test_the_demo_finds_the_drug_that_suits_each_age(run):
    demo = json.loads(run("demo", "--json").stdout)
    recommended = {status["bin"]: status["recommended"] for status in demo["status"]}
    assert recommended["age<40, sex=male"] == "drug a"
    assert recommended["age>=65, sex=male"] == "drug b"
    assert sum(event["treatment"] == "usual care" for event in demo["eliminations"]) == 6
    assert 0.75 * demo["possible_gain"] < demo["gain"] < demo["possible_gain"]


def test_the_demo_ends_on_a_table_and_the_gain(run):
    output = run("demo", "--seed", "1").stdout
    assert "out in batch" in output
    assert "Welfare gained over an even split" in output
