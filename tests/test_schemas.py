"""The schemas agree with the engine, and with what a client that is not ours reads from Kafka."""

import asyncio
import json
import tomllib
from importlib.resources import files

import pytest
from jsonschema import Draft202012Validator

from stream_alloc import Engine
from stream_alloc.cli import main
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import find_manifest
from stream_alloc.schemas import all_documents
from tests.support.events import (
    SECRET,
    amend,
    arrival,
    boundary,
    correction,
    definition,
    exclude,
    experiment,
    finish,
    include,
    outcome,
    pause,
    reasons,
    reinstate,
    restart,
    resume,
    rules,
    ship,
    withdraw,
)

DOCUMENTS = all_documents()
ASYNCAPI = DOCUMENTS["asyncapi"]


def matches(name, instance):
    return Draft202012Validator(DOCUMENTS[name]).is_valid(instance)


def test_the_command_writes_every_document_and_each_schema_is_one(tmp_path, capsys):
    def schema(*words):
        with pytest.raises(SystemExit) as ended:
            main(["schema", *map(str, words)])
        return ended.value.code, *capsys.readouterr()

    assert schema("--folder", tmp_path / "new")[0] == 0
    written = {path.stem: json.loads(path.read_text()) for path in (tmp_path / "new").iterdir()}
    assert written == DOCUMENTS
    for name in written.keys() - {"asyncapi"}:
        Draft202012Validator.check_schema(written[name])
    assert json.loads(schema("arrival")[1]) == DOCUMENTS["arrival"]
    code, _, message = schema("arival")
    assert code == 2 and "choose from arrival, outcome" in message


@pytest.mark.parametrize(
    ("event", "is_valid"),
    [
        (arrival("s") | {"unknown": 1}, True),
        (arrival(42.0), True),
        (arrival(4.5), False),
        (arrival(""), False),
        (arrival("s" * 257), False),
        (arrival(True), False),
        (arrival("s") | {"covariates": []}, False),
        (outcome(7, True), True),
        (outcome(7, None), True),
        (outcome(7, "high"), False),
        ({"type": "outcome", "subject": 7}, False),
        (boundary(1), True),
        ({"type": "boundary"}, False),
        (withdraw("w", "a") | {"reason": "safety"}, True),
        (withdraw("w", None), False),
        (reinstate("r", "a") | {"reason": 1}, False),
        (restart("r"), True),
        (arrival("s") | {"allowed": ["a"], "forced": "a"}, True),
        (arrival("s") | {"allowed": []}, False),
        (arrival("s") | {"allowed": "a"}, False),
        (outcome(7, 1, id="order 9"), True),
        (outcome(7, 1, id=[]), False),
        (correction(7, "fix", None, reason="typed wrongly"), True),
        (correction(7, None, 1), False),
        (exclude(7), True),
        (exclude(None), False),
        (amend("v2", definition(edition=2), restart=True), True),
        (amend("v2", "trial.toml"), False),
        (finish("end", roll_out=True), True),
        (finish("end", roll_out="yes"), False),
        (pause("p", reason="no stock"), True),
        (pause(None), False),
        (resume(2), True),
        (include(7, "i"), True),
        (include(7, None), False),
        (ship("v1", "b", everyone=True), True),
        (ship("v1", rules=rules("a")), True),
        (ship("v1", rules=[{"treatment": "a"}]), False),
    ],
)
def test_the_schema_and_the_engine_accept_the_same_events(event, is_valid):
    is_accepted = not reasons(Engine(experiment(edition=2), secret=SECRET).handle(event))
    assert matches(event["type"], event) == is_accepted == is_valid


def test_the_experiment_schema_describes_the_file():
    starter = tomllib.loads((files("stream_alloc.experiment") / "starter.toml").read_text())
    assert matches("experiment", starter)
    for mistake in (
        definition(tretments=["a", "b"]),
        definition(outcome={}),
        definition(elimination={"error": 1.5}),
        definition(covariates={"age": {"name": "age", "cuts": [40]}}),
        {"name": "trial", "treatments": ["a", "b"]},
    ):
        assert not matches("experiment", mistake)
        with pytest.raises(ValueError):
            type(experiment()).model_validate(mistake)


def test_every_public_topic_holds_what_the_documents_say(new_site):
    pooled = {"edition": 2, "allocation": {"method": "pooled"}}
    site = new_site(**pooled).create_topics()
    site.send(*map(arrival, range(300)), arrival(""), withdraw("w", "c"), reinstate("r", "c"))
    site.start()
    given = site.events("assignments", 300)
    outcomes = [outcome(each["subject"], each["treatment"] == "a") for each in given]
    for event in correction(1, "fix", 2), exclude(2), include(3, "i"):
        site.produce("outcomes", event)
    site.send(*outcomes, outcome(0, 0.5), boundary("b"))
    site.events("decisions", 5)  # the last is the learner's
    later = definition(**pooled, name=site.name, treatments=[*"abcd"])
    site.send(pause("p1", reason="no stock"), resume("p2"))
    site.produce(
        "control", asyncio.run(find_manifest(Broker(site.broker, site.name))).upgrade_event(3)
    )
    site.send(restart("again"), amend("v2", later), finish("end", roll_out=True))
    site.send(ship("v1", rules=rules("a"), everyone=True))
    for suffix, at_least in {"decisions": 11, "status": 7, "rejected": 3, "health": 1}.items():
        site.events(suffix, at_least)

    seen = set()
    for suffix, channel in ASYNCAPI["channels"].items():
        assert channel["address"].format(experiment=site.name) == site.topic(suffix)
        for record in site.all_records(suffix):
            event = json.loads(record.value())
            kind = event["type"]
            assert kind in channel["messages"]
            if event == arrival(""):
                continue
            payload = ASYNCAPI["components"]["messages"][kind]["payload"]
            Draft202012Validator(payload | {"components": ASYNCAPI["components"]}).validate(event)
            Draft202012Validator(DOCUMENTS[kind]).validate(event)
            key = {"assignment": "subject", "status": "bin", "heartbeat": "worker"}.get(kind)
            assert key is None or record.key().decode() == event[key]
            seen.add(kind)
    assert seen == DOCUMENTS.keys() - {"experiment", "asyncapi"}
