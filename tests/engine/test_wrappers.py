"""Wrapped events, in the intake and through `run`."""

import io
import json

import pytest

from stream_alloc import Engine
from stream_alloc.engine.editions import intake_of
from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import mean_the_same
from stream_alloc.files import lines
from stream_alloc.files.table_events import is_table
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import write_experiment
from tests.support.wrappers import DELETES, WRAPPERS, cloud_event, connect, framed, text

INTAKE = intake_of(e.experiment(edition=2, covariates=e.GROUPS))
EVENTS = [
    ("arrivals", {"subject": "zoë", "covariates": {"group": "y"}, "allowed": ["b"]}),
    ("outcomes", {"subject": 2**63, "id": "o-1", "value": 0.1}),
    ("outcomes", e.correction("s", "fix", None, reason="typed wrongly")),
    ("outcomes", e.exclude("s", id="x-1")),
    ("control", e.finish("end", roll_out=True)),
]


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapped_event_is_read_as_the_plain_one(wrapper):
    for topic, event in EVENTS:
        plain = INTAKE.read(text(event), topic, 0, 7)
        assert not isinstance(plain, Invalid)
        found = INTAKE.read(WRAPPERS[wrapper](event), topic, 0, 7)
        if "debezium" in wrapper and "type" not in event and topic == "outcomes":
            plain.change = "update" if "update" in wrapper else "insert"
        if "cloud event" in wrapper and "binary" not in wrapper:  # whose headers are left out
            assert found.details.time  # the envelope's
            found.details = None
        assert mean_the_same(found, plain)
    faulty = INTAKE.read(WRAPPERS[wrapper]({"subject": "s"}), "outcomes", 0, 7)
    assert (faulty.rejection["subject"], faulty.rejection["message"]) == ("s", "value is missing")
    assert faulty.trace


def test_a_cloud_events_own_fields_never_overrule_its_data():
    for _, event in EVENTS[2:]:
        data = {field: value for field, value in event.items() if field != "type"}
        event = event | {"time": 1_772_445_600}
        wrapped = cloud_event(data | {"time": event["time"]}, type=event["type"])
        assert INTAKE.read(wrapped, "any", 0, 7) == INTAKE.read(text(event), "any", 0, 7)


@pytest.mark.parametrize("delete", DELETES)
def test_a_delete_enrols_nobody_and_reports_nothing(delete):
    for topic, event in EVENTS[:4]:
        read = INTAKE.read(DELETES[delete](event), topic, 0, 7)
        assert "delete" in read.rejection["message"] and not read.trace
        assert read.rejection["subject"] == str(event["subject"])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (b"\0\0\0\0\x07\x04u1\x02", "Avro or Protobuf"),
        (b"\0\0\0\0\x07\0\n\x02u1", "Avro or Protobuf"),
        (framed({"subject": "s"})[:-1], "not valid JSON"),
        (text(connect(None)), "Kafka Connect's `payload` must be an object"),
        (text(connect("")), "wrapper is empty"),
        (text({"op": "t", "source": {}}), "delete or notice"),
        (text({"op": "c", "after": 1}), "Debezium's `after` must be an object"),
        (text({"specversion": "1.0", "type": [], "data_base64": "?"}), "not base64"),
        (cloud_event(None), "`data` must be an object"),
        (text(connect(connect(connect(connect(connect({"subject": "s"})))))), "more than 4"),
    ],
)
def test_a_wrapper_with_no_event_is_named(body, message):
    assert message in INTAKE.read(body, "arrivals", 0, 7).rejection["message"]


def test_edition_1_opens_no_wrapper():
    engine = Engine(e.experiment(), e.SECRET)
    assert e.reasons(engine.handle(framed(e.arrival("s")))) == ["invalid_event"]


@pytest.mark.parametrize("first", [name for name in WRAPPERS if name.startswith("frame")])
def test_run_reads_a_file_of_them_whichever_comes_first(first, tmp_path):
    names = [first, *(name for name in WRAPPERS if name != first)]
    (file := tmp_path / "dump").write_bytes(b"\r\n".join(WRAPPERS[n](e.arrival(n)) for n in names))
    assert not is_table(file)
    printed = invoke("run", write_experiment(tmp_path / "trial.toml", edition=2), file)
    assert [json.loads(line)["subject"] for line in printed.splitlines()] == names


def test_a_frame_survives_a_pipe_that_gives_a_byte_at_a_time(monkeypatch):
    bodies = [framed(e.arrival(n), id) for n, id in enumerate([0x0A0A, 10, 13, 1])]
    monkeypatch.setattr(lines, "_CHUNK_BYTES", 1)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"\n".join(bodies))))
    assert [line for some in lines.read_lines(None) for line in some] == bodies
