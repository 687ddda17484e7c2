"""The commands that end an experiment or a season: what they show, and when they ask."""

import hashlib
import io
from functools import cache

import pytest

from stream_alloc import Engine, Experiment
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import write_experiment


class Keyboard(io.StringIO):
    def isatty(self):
        return True


class Trial:
    """An experiment in a folder, in which `succeeds` says who has the outcome 1."""

    def __init__(
        self, folder, succeeds=lambda group, treatment: treatment == "b", subjects=180, **changes
    ):
        design = {"edition": 2, "treatments": ["a", "b"], "covariates": e.GROUPS} | changes
        self.file, self.state = write_experiment(folder / "t.toml", **design), folder / "state"
        with self.engine() as engine:
            for n in range(subjects):
                group = "xyz"[n % 3]
                [given] = engine.handle(e.arrival(n, group=group))
                is_usual = n % 10 > 0
                engine.handle(e.outcome(n, succeeds(group, given["treatment"]) == is_usual))
            e.handle_all(engine, [e.boundary(1), e.boundary(2)])

    def engine(self):
        return Engine(Experiment.load(self.file), e.SECRET, self.state)

    def run(self, name, *words, code=0):
        return invoke(name, self.file, *words, "--state", self.state, code=code)

    def ships(self):
        with self.engine() as engine:
            return sum(each["action"] == "ship" for each in engine.results()["interventions"])

    def new_subjects(self):
        with self.engine() as engine:
            arrivals = [e.arrival(f"new {group}", group=group) for group in "xyz"]
            return [each["treatment"] for each in e.handle_all(engine, arrivals)]


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    # Its fingerprint is slow on purpose, and each command opens the folder again.
    monkeypatch.setattr(hashlib, "pbkdf2_hmac", cache(hashlib.pbkdf2_hmac))


def test_ship_shows_who_gets_what_and_sends_nothing_without_a_yes(tmp_path, monkeypatch):
    trial = Trial(tmp_path)
    monkeypatch.setenv("STREAM_ALLOC_YES", "1")
    monkeypatch.setenv("STREAM_ALLOC_EVERYONE", "1")
    for typed in ("", "n\n"):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        assert "nothing was sent" in trial.run("ship", "b", code=2)
    assert "'q' is unknown" in trial.run("ship", "q", "--yes", code=2)
    assert trial.ships() == 0
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    printed = trial.run("ship", "b")
    assert "  everyone: b\n" in printed and "would keep their treatments" in printed
    assert '"everyone": false' in printed and trial.new_subjects() == [*"bbb"]
    assert "told to switch" in trial.run("ship", "a", "--everyone", "--yes")
    with trial.engine() as engine:
        assert engine.look_up("new x")["give"] == "a"
    assert "Passed" in trial.run("audit")


@pytest.mark.parametrize(
    ("best", "line"), [("bbb", "  everyone: b\n"), ("abb", "  group=x: a\n  everyone else: b\n")]
)
def test_with_no_treatment_ship_does_what_the_results_advise(tmp_path, best, line):
    winners = dict(zip("xyz", best, strict=True))
    trial = Trial(tmp_path, lambda group, treatment: treatment == winners[group], subjects=600)
    printed = trial.run("ship", "--yes")
    assert line in printed and "not what the results advise" not in printed
    assert trial.new_subjects() == [*best]
    assert "not what the results advise" in trial.run("ship", "a", "--yes")


def test_ship_shows_the_cautions_and_with_no_advice_wants_a_treatment(tmp_path):
    trial = Trial(tmp_path)
    with trial.engine() as engine:
        on_b = [n for n in range(180) if engine.look_up(n)["treatment"] == "b"]
        e.handle_all(engine, map(e.exclude, on_b[:80]))
        [caution, *_] = engine.results()["cautions"]
    assert "the results advise nothing" in trial.run("ship", "--yes", code=2)
    assert f"Caution: {caution['message']}" in trial.run("ship", "b", "--yes")


def test_ship_names_a_withdrawal_or_a_pause_that_overrules_it(tmp_path):
    trial = Trial(tmp_path)
    trial.run("withdraw", "b")
    trial.run("pause")
    printed = trial.run("ship", "B", "--yes")
    assert "“b” is withdrawn, so nobody would get it" in printed and "is paused" in printed


def test_edition_1_cannot_ship(tmp_path):
    assert "needs `edition = 2`" in Trial(tmp_path, edition=1).run("ship", "b", "--yes", code=2)


def test_at_a_terminal_close_batch_asks_only_while_follow_up_is_open(tmp_path, monkeypatch):
    trial = Trial(tmp_path, outcome={"deadline": 2})
    with trial.engine() as engine:
        engine.handle(e.arrival("slow", group="x"))

    def close(typed, *words, code=0):
        monkeypatch.setattr("sys.stdin", Keyboard(typed))
        return trial.run("close-batch", *words, code=code)

    assert "batch 4 is open" in close("")
    assert "`stream-alloc ship`" in trial.run("finish", "--roll-out")
    close("n\n", code=1)
    printed = close("y\n")
    assert "follow-up is open for 1 subject." in printed and "batch 6 is open" in printed
    assert "follow-up" not in close("")


@pytest.mark.parametrize(("stdin", "words"), [(io.StringIO, ()), (Keyboard, ("--yes",))])
def test_a_script_closes_a_batch_without_being_asked(tmp_path, monkeypatch, stdin, words):
    trial = Trial(tmp_path, outcome={"deadline": 2})
    with trial.engine() as engine:
        e.handle_all(engine, [e.arrival("slow", group="x"), e.ship("v1", "b")])
    monkeypatch.setattr("sys.stdin", stdin())
    assert "The batch is closed" in trial.run("close-batch", *words)


def test_restart_says_that_those_enrolled_never_count_again(tmp_path):
    printed = Trial(tmp_path).run("restart")
    assert "never count again" in printed and "A new experiment would count them" in printed
