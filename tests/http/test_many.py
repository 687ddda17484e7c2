"""Many experiments in one server, from a folder of files."""

import asyncio
import os
import shutil

import pytest

from stream_alloc import Experiment
from stream_alloc.record import supervision, watching
from stream_alloc.reporter import process
from stream_alloc.reporter.messages import Query
from tests.http.servers import in_folder, serving, serving_files
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import eventually, write_experiment

FLAGS = "/ofrep/v1/evaluate/flags"


class Team:
    def __init__(self, top):
        self.folder, self.state = top / "experiments", top / "state"
        self.folder.mkdir()

    def write(self, name, **changes):
        new = write_experiment(self.folder / ".new", name=name, edition=2, **changes)
        return new.rename(self.folder / f"{name}.toml")

    def in_layer(self, name, low, high):
        return self.write(name, enrolment={"layer": "page", "traffic": [low, high]})

    def command(self, command, name, *words, code=0):
        file = self.folder / f"{name}.toml"
        return invoke(command, file, *words, "--state", self.state, code=code)

    def served(self):
        return serving_files(self.folder, state=self.state)


@pytest.fixture
def team(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    monkeypatch.setattr(watching, "LOOK_SECONDS", 0.02)
    monkeypatch.setattr(supervision, "_FIRST_PAUSE_SECONDS", 0.05)
    return Team(tmp_path)


def enrol(server, name, subject="s"):
    return server.post(f"/v1/experiments/{name}/arrivals", e.arrival(subject))


def running(server):
    return {each["name"] for each in server.get("/v1/experiments").body["experiments"]}


def value(server, name, subject="s"):
    return server.post(f"{FLAGS}/{name}", {"context": {"targetingKey": subject}}).body["value"]


def test_files_come_and_go_and_what_is_broken_stops_nothing_else(team, caplog):
    with team.served() as server:
        assert server.get("/readyz").status == 200 and enrol(server, "a").status == 404
        (team.folder / "typo.toml").write_text('nme = "typo"')
        os.mkfifo(team.folder / "pipe.toml")
        for name in "abc":
            team.write(name)
        eventually(lambda: running(server) == {*"abc"})
        first = {name: enrol(server, name).body for name in "abc"}

        (team.folder / "a.toml").unlink()
        shutil.rmtree(team.state / "experiments" / "b" / "db")
        assert enrol(server, "b", "t").status == 503
        eventually(lambda: running(server) == {"c"} and "db is missing" in caplog.text)
        assert [enrol(server, name).status for name in "abc"] == [404, 503, 200]
        assert server.get("/readyz").status == 200 and "unknown key 'nme'" in caplog.text
        flags = server.post(FLAGS, {"context": {"targetingKey": "s"}}).body["flags"]
        assert [each.get("variant") for each in flags] == [None, first["c"]["treatment"]]
        metrics = server.get("/metrics").body
        for line in ('up{experiment="b"} 0.0', 'up{experiment="c"} 1.0', "broken_files 2.0"):
            assert line in metrics

        team.write("a")
        eventually(lambda: "a" in running(server))
        assert server.get("/v1/experiments/a/assignment?subject=s").body == first["a"]


def test_only_the_wiring_follows_an_edit_also_after_a_restart(team, caplog):
    def treatments():
        return server.get("/v1/experiments").body["experiments"][0]["treatments"]

    team.write("a", values=dict.fromkeys("abc", 1))
    with team.served() as server:
        assert value(server, "a") == 1 == enrol(server, "a").body["value"]
        team.write("a", treatments=[*"abcd"], values=dict.fromkeys("abc", 2))
        eventually(lambda: value(server, "a") == 2)
        assert treatments() == [*"abc"] and "was edited" in caplog.text
    with team.served() as server:
        assert value(server, "a") == 2 and treatments() == [*"abc"]
        assert "runs as it was last defined" in caplog.text
        assert "came into force" in team.command("amend", "a") and treatments() == [*"abcd"]


def test_each_may_have_its_own_secret_and_those_that_share_one_draw_apart(team, monkeypatch):
    names = ("a", "b", "own-one")
    for name in names:
        team.write(name, allocation={"method": "random"})
    monkeypatch.setenv("STREAM_ALLOC_SECRET_OWN_ONE", "its own secret")
    with team.served() as server:
        given = {tuple(value(server, name, n) for n in map(str, range(20))) for name in names}
    assert len(given) == 3 and "Passed" in team.command("audit", "own-one")
    monkeypatch.delenv("STREAM_ALLOC_SECRET_OWN_ONE")
    assert "the secret is not" in team.command("close-batch", "own-one", code=2)
    with team.served() as server:
        assert running(server) == {"a", "b"}


def test_no_start_and_no_ramp_puts_a_subject_in_two_experiments_of_a_layer(team, caplog):
    def enrolled(name):
        return {n for n in range(40) if enrol(server, name, n).status == 200}

    team.in_layer("b", 0, 0.4)
    team.in_layer("c", 0.3, 1)
    with team.served() as server:
        assert not running(server) and "overlaps" in caplog.text
        team.in_layer("c", 0.5, 1)
        eventually(lambda: running(server) == {"b", "c"})
    team.in_layer("a", 0.9, 1)
    with team.served() as server:
        assert running(server) == {"b", "c"}
        assert server.post("/v1/outcomes", e.outcome("s", 1)).status == 200  # "a" has no subjects
        file = team.in_layer("b", 0, 0.6)
        assert "overlaps the traffic [0.5, 1] of c" in team.command("amend", "b", code=2)
        table = Experiment.load(file).model_dump(mode="json", exclude_none=True)
        refused = server.post("/v1/experiments/b/control", e.amend("v2", table))
        assert (refused.status, refused.body["reason"]) == (422, "invalid_amendment")
        before = enrolled("b")
        team.in_layer("b", 0, 0.5)
        assert "came into force" in team.command("amend", "b")
        assert before < enrolled("b") == set(range(40)) - enrolled("c")
        team.command("finish", "c")
        team.in_layer("a", 0.8, 1)
        eventually(lambda: "a" in running(server))

        # One that has subjects must not lose their outcomes while its range is taken.
        (team.folder / "a.toml").unlink()
        team.in_layer("d", 0.8, 1)
        eventually(lambda: running(server) == {*"bcd"})
        team.in_layer("a", 0.8, 1)
        eventually(lambda: server.post("/v1/outcomes", e.outcome("s", 1)).status == 503)
        assert running(server) == {*"bcd"}


def test_an_outcome_goes_to_each_experiment_that_measures_it_and_knows_its_subject(team):
    crash = {"crash": {"combine": "max", "missing": 0}}
    team.write("shop", outcome={"name": "sale"}, outcomes=crash)
    team.write("app", outcome={"name": "crash"})
    team.write("plain")
    with team.served() as server:
        for name, subject in (("shop", 1), ("shop", 2), ("app", 2), ("plain", 2)):
            enrol(server, name, subject)
        reports = [
            e.outcome(1, 1, name="crash", id="c1"),
            {"payload": e.outcome(" 2", 1, name="crash", id="c2")},
            e.outcome(2, 1, name="sale"),
            e.outcome(2, 0),
            e.outcome(2, 1, name="measured by none"),
            e.outcome("a stranger", "not even valid", name="sale"),
        ]
        status, answers, _ = server.post("/v1/outcomes", reports)
        takers = [["shop"], ["app", "shop"], ["shop"], ["plain"], [], []]
        assert (status, [list(each["experiments"]) for each in answers]) == (200, takers)
        again = server.post("/v1/outcomes", reports[2]).body
        assert again["experiments"] == {"shop": {"type": "receipt", "state": "repeat"}}
        bad = [e.outcome(1, "high", name="sale"), {"value": 1}, e.exclude(1), 7, e.outcome(1.5, 1)]
        status, answers, _ = server.post("/v1/outcomes", bad)
        assert status == 422 and answers[0]["experiments"]["shop"]["reason"] == "invalid_event"
        assert [each["type"] for each in answers[1:]] == ["error"] * 4
        dropped = 'shared_outcomes_total{experiment="shop",state="dropped"} 1.0'
        assert dropped in server.get("/metrics").body
        stored = b"".join(each.read_bytes() for each in team.state.glob("experiments/*/db/*.log"))
        assert b"c2" in stored and b"stranger" not in stored

        (team.folder / "plain.toml").unlink()
        eventually(lambda: "plain" not in running(server))
        assert (
            "give the outcome's `name`" in server.post("/v1/outcomes", reports[3]).body["message"]
        )

        shutil.rmtree(team.state / "experiments" / "app" / "db")
        assert server.post("/v1/outcomes", e.outcome(1, 1, name="sale")).status == 200
        assert server.post("/v1/outcomes", e.outcome(1, 1, name="crash", id="c3")).status == 503
        resent = server.post(
            "/v1/experiments/shop/outcomes", e.outcome(1, 1, name="crash", id="c3")
        )
        assert resent.body["state"] == "repeat"


def test_a_file_that_breaks_while_the_server_is_down_loses_no_outcome(team):
    team.write("a")
    team.write("b")
    with team.served() as server:
        assert [enrol(server, name).status for name in "ab"] == [200, 200]
    (team.folder / "a.toml").unlink()
    (team.folder / "draft.toml").write_text('name = "never-begun"')
    for file, text in {"first.toml": 'name = "a"\nedition = ', "a.toml": ""}.items():
        (team.folder / "first.toml").unlink(missing_ok=True)
        (team.folder / file).write_text(text)
        with team.served() as server:
            assert server.post("/v1/outcomes", e.outcome("s", 1)).status == 503
    with team.served() as server:
        team.write("a")
        eventually(lambda: server.post("/v1/outcomes", e.outcome("s", 1)).status == 200)
        answers = [server.post(f"/v1/experiments/{n}/outcomes", e.outcome("s", 1)) for n in "ab"]
        assert [each.body["state"] for each in answers] == ["repeat", "repeat"]


def test_small_experiments_share_a_reading_process_until_one_ends_it(tmp_path, monkeypatch):
    children, exchange = {}, process._exchange

    async def noted(child, asked):
        name = Experiment.model_validate_json(asked.opening.experiment).name
        children[name] = child
        if asked.query.confidence == 0.5:
            child.kill()
        return await exchange(child, asked)

    def assigned():
        return [server.get(f"/v1/experiments/{n}/results").body["flow"]["assigned"] for n in "abc"]

    monkeypatch.setattr(process, "_exchange", noted)
    sources = [in_folder(e.experiment(name=name, edition=2), tmp_path / name) for name in "abc"]
    with serving(*sources) as server:
        for subject, name in enumerate("abbccc"):
            enrol(server, name, subject)
        assert assigned() == [1, 2, 3] and len(set(children.values())) == 1
        assert server.get("/v1/experiments/b/results?confidence=0.5").status == 503
        assert assigned() == [1, 2, 3] and children["a"] == children["c"] != children["b"]
    assert all(each.returncode is not None for each in children.values())


async def test_a_query_that_waits_behind_a_fatal_one_leaves_the_shared_process_too(monkeypatch):
    class Child:
        async def ask(self, number, opening, query):
            askers.append(self)
            await asyncio.sleep(0)
            raise process.ProcessEnded

        async def close(self, number):
            pass

    monkeypatch.setattr(process, "ChildProcess", Child)
    askers, shared = [], Child()
    reading = process.ReadingProcess(in_folder(e.experiment(), None), shared)
    await asyncio.gather(*(reading.ask(Query("results")) for _ in "12"), return_exceptions=True)
    assert [each is shared for each in askers] == [True, False]
