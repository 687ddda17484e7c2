"""A folder of experiment files, as people and their editors change it."""

import pytest

from stream_alloc.record.watching import ExperimentFiles
from tests.support.site import write_experiment


@pytest.fixture
def folder(tmp_path):
    write_experiment(tmp_path / "a.toml", name="a", edition=2)
    return tmp_path


def settled(files):
    files.look()
    files.look()
    return {name: each.path.name for name, each in files.experiments.items()}


def test_a_file_is_taken_only_once_it_stands_still(folder):
    files = ExperimentFiles([folder])
    with (folder / "b.toml").open("w", buffering=1) as file:
        for line in (
            'name = "b"\ntreatments = ["x", "y"]',
            "[outcome]\ndeadline = 1",
            "range=[0, 9]",
        ):
            print(line, file=file)
            files.look()
            assert list(files.experiments) == ["a"] and not files.faults
    files.look()
    assert files.experiments["b"].experiment.outcome.range == (0, 9)


def test_editors_files_are_passed_over_and_a_save_by_renaming_stops_nothing(folder):
    files = ExperimentFiles([folder])
    watched = files.experiments["a"]
    for name in (".a.toml.swp", ".#a.toml", "#a.toml#", "~$a.toml", "a.toml.tmp", "notes.md"):
        (folder / name).write_text("\0")
    (folder / "a.toml").rename(folder / "a.toml~")
    files.look()
    write_experiment(folder / "a.toml", name="a", edition=2, values={"a": False})
    assert settled(files) == {"a": "a.toml"} and not files.faults
    assert files.experiments["a"] is watched and watched.experiment.values == {"a": False}
    (folder / "a.toml").rename(folder / "Renamed.TOML")
    assert settled(files) == {"a": "Renamed.TOML"} and files.experiments["a"] is watched
    (folder / "Renamed.TOML").unlink()
    assert settled(files) == {}


def test_an_experiment_outlives_a_broken_file_and_a_lost_folder(folder, caplog):
    files = ExperimentFiles([folder])
    (folder / "a.toml").write_text("name = ")
    assert settled(files) == settled(files) == {"a": "a.toml"}
    assert caplog.text.count("a.toml: not valid TOML") == 1
    away = folder.rename(folder.with_name(folder.name + " away"))
    assert settled(files) == {"a": "a.toml"} and folder in files.faults
    away.rename(folder)
    write_experiment(folder / "a.toml", name="a", edition=2, treatments=[*"abcd"])
    assert settled(files) == {"a": "a.toml"} and not files.faults
    assert "stream-alloc amend" in caplog.text


def test_of_two_files_with_one_name_at_most_one_is_used(folder):
    for stem, name in (("a copy", "a"), ("one", "b"), ("two", "b")):
        write_experiment(folder / f"{stem}.toml", name=name)
    files = ExperimentFiles([folder])
    assert settled(files) == {"a": "a.toml"}
    assert {path.stem for path in files.faults} == {"a copy", "one", "two"}
    (folder / "one.toml").unlink()
    assert settled(files)["b"] == "two.toml"
    write_experiment(folder / "b.toml", name="b")
    assert settled(files)["b"] == "two.toml" and "only" in files.faults[folder / "b.toml"]


def test_a_link_that_is_pointed_elsewhere_is_an_edit(tmp_path):
    """Kubernetes updates a mounted ConfigMap in this way."""
    for version in (1, 2):
        (tmp_path / f"..{version}").mkdir()
        write_experiment(tmp_path / f"..{version}/a.toml", edition=2, values={"a": version})
    (tmp_path / "..data").symlink_to("..1")
    (tmp_path / "a.toml").symlink_to("..data/a.toml")
    files = ExperimentFiles([tmp_path])
    (tmp_path / "..data").unlink()
    (tmp_path / "..data").symlink_to("..2")
    settled(files)
    assert files.experiments["trial"].experiment.values == {"a": 2}
