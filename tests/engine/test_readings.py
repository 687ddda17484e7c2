"""How ids and levels are read, and that an experiment keeps the reading that it began with."""

import csv
import io
import json

import pytest

from stream_alloc import Engine, Experiment
from stream_alloc.engine.chain import Chain
from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.state import State
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.logs import begin_in_format_2
from tests.support.site import write_experiment

UUID = "32833106-536e-45df-80b2-d002cc92d33d"
NIL = "00000000-0000-0000-0000-000000000000"
VERSIONS = {"app": {"levels": ["1", "1.1", "1.9"], "allow_other": True}}


class Running:
    """An experiment that began in one format, and may have been upgraded since."""

    def __init__(self, began_in=3, *, is_upgraded=True, **changes):
        table = e.experiment(edition=2, **changes).model_dump(mode="json", exclude_none=True)
        manifest = Manifest(began_in, 2, "a log", table, "a fingerprint", {})
        self.chain, self._events = Chain(manifest.experiment(), e.SECRET, State(), manifest), 0
        if is_upgraded:
            assert self.handle(manifest.upgrade_event(3)) == []

    def handle(self, event, topic="any"):
        self._events += 1
        return self.chain.apply(self.chain.read(event, self._events, topic))

    def field(self, name, events):
        return [each.get(name, each.get("reason")) for each in e.handle_all(self, events)]


def test_a_uuid_is_one_subject_in_any_letter_case():
    engine = Engine(e.experiment(edition=2), e.SECRET)
    [first] = engine.handle(e.arrival(UUID.upper()))
    assert first["subject"] == UUID
    for spelling in (UUID, f" {UUID.title()}"):
        assert engine.handle(e.arrival(spelling)) == [first]
    e.handle_all(engine, [e.outcome(UUID.upper(), 1), e.boundary(1)])
    assert e.totals(engine.status()) == {"assigned": 1, "counted": 1, "pending": 0, "missing": 0}
    assert engine.look_up(UUID.upper())["treatment"] == first["treatment"]


def test_other_ids_keep_their_letter_case():
    ids = ["Ab", "aB", UUID.upper().replace("D", "G"), f"X{UUID.upper()}", "Q" * 36]
    assert Running().field("subject", map(e.arrival, ids)) == ids


@pytest.mark.parametrize(
    "id", [NIL, NIL.replace("-", ""), "anonymous", " Anonymous", "NULL", "nan"]
)
def test_a_new_experiment_rejects_a_placeholder_for_an_id(id):
    for event in (e.arrival(id), e.outcome(id, 1)):
        [rejection] = Running().handle(event)
        assert "when it has no id" in rejection["message"]


@pytest.mark.parametrize(
    ("given", "level"),
    [
        *[("1.10", "(other)"), (" 1.90", "(other)"), ("1.1", "1.1"), (1.1, "1.1")],
        *[(1.0, "1"), ("1.0", "1"), ("1.00", "1"), (True, "1")],
    ],
)
def test_a_version_is_not_a_shorter_one(given, level):
    assert Running(covariates=VERSIONS).field("bin", [e.arrival(1, app=given)]) == [f"app={level}"]


def test_two_such_versions_can_both_be_listed_and_have_their_own_cuts():
    age = {"by": "app", "cuts_for": {"1.10": [10], "1.1": [1], "2.50": [2]}}
    running = Running(covariates={"app": {"levels": ["1.10", "1.1", 2.5]}, "age": age})
    arrivals = [e.arrival(n, app=app, age=5) for n, app in enumerate(["1.1", "1.10", 1.1, 2.5])]
    bins = ["app=1.1, age>=1", "app=1.10, age<10", "app=1.1, age>=1", "app=2.5, age>=2"]
    assert running.field("bin", arrivals) == bins
    only_padded = Running(covariates={"dose": {"levels": ["2.50"]}})
    assert only_padded.field("bin", [e.arrival(1, dose=2.5)]) == ["dose=2.50"]


@pytest.mark.parametrize(
    "ways", [{"levels": ["1.1", "1.10"]}, {"groups": {"o": ["1.1"], "n": ["1.10"]}}]
)
def test_an_experiment_that_merges_two_such_versions_cannot_list_both(ways):
    with pytest.raises(ValueError, match="same level in edition 1"):
        e.experiment(covariates={"app": ways})
    amendment = e.amend("v2", e.definition(edition=2, covariates={"app": ways}), restart=True)
    [refusal] = Running(2, covariates=VERSIONS).handle(amendment)
    assert "same level to an experiment that began in format 2" in refusal["message"]
    assert not e.reasons(Running(3, covariates=VERSIONS).handle(amendment))


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_an_experiment_keeps_the_reading_that_it_began_with(is_upgraded):
    running = Running(2, is_upgraded=is_upgraded, covariates=VERSIONS)
    wider = {"app": VERSIONS["app"] | {"allow_missing": True}}
    assert not e.reasons(running.handle(e.amend("v2", e.definition(edition=2, covariates=wider))))
    ids = [UUID, UUID.upper(), NIL, "anonymous"]
    assert running.field("subject", map(e.arrival, ids)) == ids
    assert running.chain.assignment(UUID.upper())["subject"] == UUID.upper()
    row = {"op": "c", "after": {"type": "arrival", "subject": "row", "app": "1.9"}}
    assert running.field("bin", [e.arrival("s", app="1.10"), row]) == ["app=1.1", "app=(missing)"]
    untyped = {"type": None, "subject": "t"}
    assert e.reasons(running.handle(untyped, "arrivals")) == ["invalid_event"]


def test_the_commands_reach_an_older_experiments_subjects(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    trial, state = write_experiment(tmp_path / "t.toml", edition=2), tmp_path / "state"
    begin_in_format_2(Experiment.load(trial), state)

    def run(name, *words, text=None):
        if text:
            words[0].write_text(text)
        return invoke(name, trial, *words, "--state", state)

    events = [*map(e.arrival, [UUID.upper(), "anonymous", "MDk="])]
    events.append({"subject": "MDk=", "value": 1, "__deleted": "false"})
    run("run", tmp_path / "in.jsonl", text="\n".join(map(json.dumps, events)))
    assert "exclusion is recorded" in run("exclude", "anonymous")
    for value, words in ((0.5, ()), (0.25, ("--correct",))):
        run("send", tmp_path / "in.csv", *words, text=f"subject,value\n{UUID.upper()},{value}\n")
    rows = csv.DictReader(io.StringIO(run("export")))
    found = {row["subject"]: row["outcome"] or row["state"] for row in rows}
    assert found == {UUID.upper(): "0.25", "anonymous": "excluded", "MDk=": "1.0"}


def test_a_folder_keeps_its_reading_when_it_upgrades_itself_and_is_opened_again(tmp_path):
    begin_in_format_2(experiment := e.experiment(edition=2), tmp_path)
    with Engine(experiment, e.SECRET, tmp_path) as engine:
        [first] = engine.handle(e.arrival(UUID.upper()))
        events = [e.exclude(UUID.upper()), e.include(UUID.upper(), "i")]
        assert e.handle_all(engine, events) == []
    with Engine(experiment, e.SECRET, tmp_path) as engine:
        assert engine.handle(e.arrival(UUID.upper())) == [first]
        assert "give_reason" not in engine.look_up(UUID.upper()) and not engine.look_up(UUID)


@pytest.mark.parametrize(
    ("given", "what"),
    [(["FR"], "a list"), (["FR", "DE"], "a list"), ([], "a list"), ({}, "an object")],
)
def test_a_list_is_no_level(given, what):
    country = {"levels": ["FR", "DE"], "allow_other": True, "allow_missing": True}
    [rejection] = Running(covariates={"country": country}).handle(e.arrival(1, country=given))
    assert rejection["message"].endswith(f"{what} is no level, so send one value, such as 'FR'")


DEVICES = {"device": {"levels": ["phone", "desktop"]}, "age": {"range": [0, 99], "cuts": [50]}}
RETURNS = [{"device": "tv", "age": 9}, {}, {"device": "phone", "age": 500}, {"device": ["phone"]}]


@pytest.mark.parametrize("has_folder", [False, True])
def test_a_returning_subject_gets_its_assignment_whatever_its_covariates(
    has_folder, tmp_path, monkeypatch
):
    trial = write_experiment(tmp_path / "t.toml", edition=2, covariates=DEVICES)
    state = tmp_path / "state" if has_folder else None
    with Engine(Experiment.load(trial), e.SECRET, state) as engine:
        first = engine.handle(e.arrival("u1", device="desktop", age=30))
        for covariates in RETURNS:
            assert engine.handle(e.arrival("u1", **covariates)) == first
            [rejection] = engine.handle(new := e.arrival("new", **covariates))
            assert (rejection["reason"], json.loads(rejection["event"])) == ("invalid_event", new)
        others = [each for each in "abc" if each != first[0]["treatment"]]
        _, warning = engine.handle(e.arrival("u1") | {"allowed": others})
        assert warning["kind"] == "treatment_not_allowed"
        flow = engine.results()["flow"]
        assert (flow["assigned"], flow["rejected"]) == (1, 1)
    if has_folder:
        monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
        assert "Passed" in invoke("audit", trial, "--state", state)


def test_in_a_running_experiment_that_starts_with_the_upgrade():
    arrivals = [e.arrival("u1", device="desktop", age=30), e.arrival("u1")]
    before, after = (Running(2, is_upgraded=each, covariates=DEVICES) for each in (False, True))
    assert before.field("type", arrivals) == ["assignment", "rejection"]
    assert after.field("type", arrivals) == ["assignment", "assignment"]
