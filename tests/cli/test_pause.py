"""The commands `pause` and `resume`."""

import json

from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import write_experiment


def test_a_pause_turns_new_subjects_away_until_it_is_resumed(tmp_path):
    trial, state = write_experiment(tmp_path / "t.toml", edition=2), ("--state", tmp_path / "state")

    def answers(*subjects):
        (file := tmp_path / "in.jsonl").write_text(
            "\n".join(json.dumps(e.arrival(s)) for s in subjects)
        )
        lines = map(json.loads, invoke("run", trial, file, *state).splitlines())
        return [each.get("reason", each["type"]) for each in lines]

    assert answers("old") == ["assignment"]
    assert "paused in batch 1" in invoke("pause", trial, *state, "--reason", "no stock")
    assert answers("old", "new") == ["assignment", "paused"]
    assert "resumed in batch 1" in invoke("resume", trial, *state)
    assert answers("new") == ["assignment"]
    results = json.loads(invoke("results", trial, *state, "--json"))
    actions = [(each["action"], each["reason"]) for each in results["interventions"]]
    assert actions == [("pause", "no stock"), ("resume", None)]
    assert (results["flow"]["assigned"], results["flow"]["rejected"]) == (2, 0)
    assert "Passed" in invoke("audit", trial, *state)


def test_edition_1_cannot_pause(tmp_path):
    trial = write_experiment(tmp_path / "t.toml")
    assert "needs `edition = 2`" in invoke("pause", trial, "--state", tmp_path / "state", code=2)
