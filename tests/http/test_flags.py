"""Flags as they are used, through the official provider, from a folder and through a gateway."""

import csv
import json
import time
from contextlib import contextmanager
from datetime import datetime

import pytest
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext

from stream_alloc import Experiment
from stream_alloc.inputs.traffic import is_in_traffic
from stream_alloc.record import watching
from tests.http.servers import serving_files
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import eventually, write_experiment

FLAGS = "/ofrep/v1/evaluate/flags"
DESIGN = {
    "edition": 2,
    "treatments": ["old", "new", "other"],
    "outcome": {"name": "sale"},
    "covariates": {"device": {"levels": ["phone", "desktop"]}},
    "enrolment": {"traffic": 0.5},
}
# The provider's method, the values of "old" and "new", and a default that is neither.
TYPES = (
    ("boolean", False, True, False),
    ("integer", 10, 20, 0),
    ("float", 0.5, 2.0, 0.0),
    ("object", {"rows": [1]}, {"rows": [1, 2]}, {}),
    ("string", "blue", "green", "default"),
)


class InFolder:
    def __init__(self, request, folder):
        self.file = write_experiment(folder / "trial.toml", **DESIGN)
        self.place, self.options = {"state": folder / "state"}, ("--state", folder / "state")

    def stored(self):
        return b"".join(each.read_bytes() for each in self.place["state"].glob("*/*/db/*.log"))

    def stop_worker(self):
        """A folder has none."""


class OnKafka:
    def __init__(self, request, folder):
        self.site = request.getfixturevalue("new_site")(**DESIGN)
        self.file = folder / "trial.toml"
        self.file.write_text(self.site.file.read_text())
        write_experiment(folder / "waiting.toml", name="with-no-topics-yet", **DESIGN)
        self.place = {"broker": self.site.broker}
        self.options = ("--broker", self.site.broker)
        self.stop_worker = self.site.start().ready().stop

    def stored(self):
        topics = ("arrivals", "outcomes")
        return b"".join(sorted(each.value() for t in topics for each in self.site.all_records(t)))


@contextmanager
def provider(server):
    api.set_provider_and_wait(OFREPProvider(server.url, timeout=90))
    try:
        yield api.get_client()
    finally:
        api.shutdown()


@pytest.mark.parametrize("kind", [InFolder, OnKafka])
def test_a_flag_from_its_ramp_to_its_shipping(kind, request, tmp_path, monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    monkeypatch.setattr(watching, "LOOK_SECONDS", 0.02)
    (folder := tmp_path / "experiments").mkdir()
    (folder / "broken.toml").write_text("name = ")
    record = kind(request, folder)
    with serving_files(folder, **record.place) as server, provider(server.ready()) as client:
        experiment = Experiment.load(record.file)
        server.name = experiment.name
        inside = (f"in{n}" for n in range(99) if is_in_traffic(experiment, f"in{n}"))
        outsider = next(f"out{n}" for n in range(99) if not is_in_traffic(experiment, f"out{n}"))
        user, tester, newcomer = next(inside), next(inside), next(inside)

        def details(subject, type="string", default="default", **context):
            evaluate = getattr(client, f"get_{type}_details")
            return evaluate(server.name, default, EvaluationContext(subject, context))

        def given(subject, **context):
            found = details(subject, **context)
            return found.error_code.value if found.error_code else (found.variant, found.reason)

        def control(event):
            assert server.post("control", event).status == 200

        def all_flags(subject, **headers):
            return server.post(FLAGS, {"context": {"targetingKey": subject}}, **headers)

        # Only the covariates are kept, and only of the evaluation that enrols.
        personal = {"email": "ann@example.org", "ip": "192.0.2.7"}
        assert given(user, device="desktop", allowed=["new"], **personal)[0] == "new"
        assert given(tester, forced=" Other") == ("other", "TARGETING_MATCH")
        stored, tag = record.stored(), all_flags(user).headers["ETag"]
        assert user.encode() in stored and b"example" not in stored and b"192.0" not in stored
        for context in ({"device": "phone"}, {"device": "tv"}, {}):
            assert given(user, **context) == ("new", "SPLIT")
        assert given(outsider) == ("old", "STATIC")
        assert all_flags(outsider).body["flags"][0]["variant"] == "old"
        assert all_flags(user, If_None_Match=tag).status == 304
        strangers = [e.outcome(each, 1, name="sale") for each in (outsider, newcomer)]
        assert [each["experiments"] for each in server.post("/v1/outcomes", strangers).body] == [
            {},
            {},
        ]

        # `allowed` and `forced` are honoured or refused.
        assert given(user, allowed=["old", "other"]) == ("old", "STATIC")
        assert given(outsider, allowed=["other"]) == ("other", "STATIC")
        assert given(outsider, allowed=["new", "other"]) == "GENERAL"
        for context in (
            {"forced": "old"},
            {"forced": True},
            {"allowed": "new"},
            {"allowed": ["?"]},
        ):
            assert given(user, **context) == "INVALID_CONTEXT"
        assert given(outsider, forced="new") == "INVALID_CONTEXT"

        assert record.stored() == stored
        control(e.pause("p"))
        stored = record.stored()
        assert given(newcomer, device="phone") == ("old", "STATIC") and given(user)[0] == "new"
        assert record.stored() == stored
        control(e.resume("r"))
        # Outcomes under another kind of id are dropped too, and that is told.
        server.post("/v1/outcomes", [e.outcome(f"id{n}", 1, name="sale") for n in range(120)])
        cautions = json.loads(invoke("results", record.file, *record.options, "--json"))["cautions"]
        assert ["/v1/outcomes" in each["message"] for each in cautions] == [True]
        assert b"id7" not in record.stored()
        sale = server.post("/v1/outcomes", e.outcome(user, 1, name="sale")).body
        assert list(sale["experiments"]) == [server.name]

        given(newcomer, device="phone", allowed=["old", "other"])
        returning = next(each for each in inside if given(each, device="phone")[0] == "new")
        control(e.withdraw("w", "new"))
        assert given(returning) == ("old", "STATIC")
        assert details(user).value == "default"  # it was enrolled with only "new" allowed
        assert all_flags(user, If_None_Match=tag).status == 200
        control(e.reinstate("i", "new"))
        control(e.ship("v", "new", everyone=True))
        assert given(outsider, device="phone") == ("new", "TARGETING_MATCH")
        assert given(tester)[0] == "new" and given(tester, forced="other")[0] == "other"

        # The record says who sent an event, in which role, and when it came.
        began = time.time()
        server.post("arrivals", e.arrival("signed", device="phone") | {"by": "site 4"})
        table = csv.DictReader(invoke("export", record.file, *record.options).splitlines())
        [row] = (each for each in table if each["subject"] == "signed")
        assert (row["by"], row["role"]) == ("site 4", "enrolment")
        assert began - 1 < datetime.fromisoformat(row["received"]).timestamp() <= time.time()

        record.stop_worker()
        for type, old, new, default in TYPES:
            write_experiment(
                record.file, name=server.name, values={"old": old, "new": new}, **DESIGN
            )
            eventually(lambda new=new: all_flags(user).body["flags"][0]["value"] == new)
            for context, wanted in (({}, new), ({"allowed": ["old"]}, old)):
                found = details(user, type, default, **context)
                assert (found.value, found.error_code) == (wanted, None)
