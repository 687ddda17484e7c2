"""Amendments and the other commands, against real workers."""

import json
import signal

import pytest

from deploy.local import HOST, free_port
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.edition2_model import Edition2Model
from tests.support.site import write_experiment
from tests.support.transcript import transcript


def later_file(site, **changes):
    path = site.folder / f"later-{len(list(site.folder.glob('later-*')))}.toml"
    return write_experiment(path, **{"edition": 2, "name": site.name} | changes)


def test_a_third_treatment_is_added_during_a_backlog_and_a_kill(new_site):
    design = {"edition": 2, "covariates": e.GROUPS, "treatments": ["a", "b"]}
    site = new_site(**design).create_topics("--partitions", 2)
    first = e.definition(**design, name=site.name)
    levels = {"group": {"levels": [*"wxyz"]}}
    second = first | {"treatments": [*"abc"], "covariates": levels}

    def batch(number, groups):
        subjects = range(number * 1000, (number + 1) * 1000)
        arrivals = [e.arrival(f"s{n}", group=groups[n % len(groups)]) for n in subjects]
        return [*arrivals, *(e.outcome(f"s{n}", n % 5 / 4) for n in subjects), e.boundary(number)]

    workers = [site.start(None, "--session-timeout", 3) for _ in range(2)]
    site.send(*(events := batch(0, "xyz")))
    site.events("assignments", 1000)
    for worker in workers:
        worker.ready()
    workers[0].kill()
    workers[1].process.send_signal(signal.SIGSTOP)
    backlog = [*batch(1, "xyzw"), e.amend("v2", second), *batch(2, "xyzw"), *batch(3, "wxyz")]
    site.send(*backlog)
    workers[1].process.send_signal(signal.SIGCONT)
    workers[0] = site.start(None, "--session-timeout", 3)  # with the first file
    site.events("decisions", 1)
    workers[1].kill()
    first_file, site.file = site.file, later_file(site, **second)
    workers[1] = site.start(None, "--session-timeout", 3)
    site.send(*(rest := [*batch(4, "xyzw"), e.boundary("end")]))
    site.status_when(lambda statuses: e.totals(statuses)["counted"] == 4750)
    for worker in workers:
        worker.ready()
    site.caught_up()

    topics = ("assignments", "decisions", "status", "rejected")
    outputs = [each for topic in topics for each in site.events(topic)]
    Edition2Model(events + backlog + rest, first).check(outputs)
    given = site.events("assignments")
    assert {each["batch"] for each in given if each["treatment"] == "c"} == {3, 4, 5}
    site.file = first_file
    audit = site.command("audit")
    assert audit.returncode == 0, audit.stdout + audit.stderr
    site.file = later_file(site, **second | {"treatments": [*"abd"]})
    assert "does not match" in site.command("audit").stderr


def test_the_commands_say_what_happened_and_an_amendment_starts_the_clock(new_site):
    site = new_site(edition=2, treatments=["a", "b"], outcome={"range": [-5, 5], "deadline": 0})

    def run(command, *words, file=site.file, code=0):
        return transcript(command, file, *words, "--broker", site.broker, code=code)

    assert "has not begun" in run("amend", code=2)
    assert "No worker has answered" in run("withdraw", "b", "--id", "early")
    site.start().ready()
    assert "sent before" in run("withdraw", "b", "--id", "early")
    assert "refused: treatment is the last one" in run("withdraw", "a", code=2)
    assert "refused: treatment is not withdrawn" in run("reinstate", "a", code=2)
    assert "already used" in run("close-batch", "--id", "early", code=2)
    assert "batch 2 is open" in run("close-batch", "--id", 1)
    assert "sent before" in run("close-batch", "--id", 1)

    outcome = {"range": [-5, 5], "deadline": 0}
    wider = later_file(site, treatments=[*"abc"], outcome=outcome | {"range": [-5, 9]})
    assert "needs a new season: give --restart" in run("amend", file=wider, code=2)
    assert "learning starts afresh" in run("amend", "--restart", "--dry-run", file=wider)
    fewer = later_file(site, treatments=[*"ac"], outcome=outcome)
    assert "can never change" in run("amend", "--restart", file=fewer, code=2)
    assert "'c' is unknown" in run("withdraw", "c", file=wider, code=2)
    three = later_file(site, outcome=outcome)
    shown = run("amend", three)
    assert 'treatments was ["a", "b"] and is now ["a", "b", "c"]' in shown
    assert "needs no new season" in shown and "came into force in batch 2" in shown
    assert "already in force" in run("amend", file=three)
    assert "“c” was withdrawn in batch 2" in run("withdraw", "c")

    site.send(e.arrival("s"), e.arrival("bot"), e.outcome("s", 3))
    assert "is recorded" in run("correct", "s", "-2.5", "--id", "fix", "--wait", 0)
    assert "is recorded" in run("exclude", "bot", "--reason", "a crawler", "--wait", 0)
    assert "must be a number" in run("correct", "s", "1,234", code=2)
    assert "has no id" in run("exclude", "undefined", code=2)

    run("amend", file=later_file(site, outcome=outcome, batches={"every": "300ms"}))
    [status] = site.status_when(lambda statuses: e.totals(statuses)["counted"])
    assert [status["treatments"]["a"][key] for key in ("mean", "excluded")] == [-2.5, 1]
    assert "batches.every" in run("amend", file=three)
    assert "Enrolment has finished" in run("finish", "--roll-out")
    controls = [json.loads(each.value()) for each in site.all_records("control")]
    assert any(str(each["id"]).startswith("clock") for each in controls)
    assert "has finished" in run("restart", code=2)
    assert "a finish has been sent" in run("amend", "--restart", file=wider, code=2)
    assert "-2.5" in run("status")


@pytest.mark.parametrize("words", [["finish"], ["correct", "s", 1], ["exclude", "s"]])
def test_a_new_command_is_refused_for_edition_1_before_anything_is_sent(tmp_path, words):
    file, nowhere = write_experiment(tmp_path / "trial.toml"), f"{HOST}:{free_port()}"
    message = invoke(words[0], file, *words[1:], "--broker", nowhere, code=2)
    assert "needs `edition = 2`" in message
