"""What a newcomer is told after a slip."""

import pytest

from deploy.local.ports import HOST, free_port
from tests.support.cli import invoke
from tests.support.site import write_experiment


@pytest.mark.parametrize("is_typed", [False, True])
def test_an_absent_kafka_suggests_a_folder_unless_a_broker_was_typed(
    tmp_path, monkeypatch, is_typed
):
    monkeypatch.setenv("STREAM_ALLOC_BROKER", nobody := f"{HOST}:{free_port()}")
    file = write_experiment(tmp_path / "trial.toml")
    message = invoke("status", file, *["--broker", nobody] * is_typed, code=2)
    assert nobody in message and ("--state DIR" in message) != is_typed


def test_a_column_that_is_like_none_gets_the_tables_own(tmp_path):
    (table := tmp_path / "pilot.csv").write_text("arm,y\na,1\nb,0\n")
    options = ["--from", table, "--treatment", "Group", "--outcome", "y"]
    message = invoke("init", tmp_path / "trial.toml", *options, code=2)
    assert "unknown column 'Group'; the table has 'arm', 'y'" in message


def test_the_list_of_commands_cuts_no_sentence_short():
    assert "..." not in invoke("--help").partition("Commands:")[2]
