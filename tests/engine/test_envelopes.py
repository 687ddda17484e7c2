"""What a wrapper says of its event: a database's rows and decimals, and CloudEvents' attributes."""

import base64
import json
from pathlib import Path

import pytest
from cloudevents.core.bindings.kafka import to_binary_event
from cloudevents.core.v1.event import CloudEvent

from stream_alloc import Experiment
from stream_alloc.engine.chain import Chain
from stream_alloc.engine.editions import intake_of
from stream_alloc.engine.state import State
from stream_alloc.flow.intake_task import read_input
from stream_alloc.flow.output_buffer import Address
from stream_alloc.inputs.readings import READINGS
from tests.flow.simulation import Record
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import write_experiment
from tests.support.wrappers import cloud_event, connect, debezium, text

CAPTURED = Path(__file__).parents[3] / "shared" / "cases" / "debezium-captured"
AGE = {"age": {"cuts": [40], "allow_missing": True}}
ROWS = {
    "envelope": lambda op, row: debezium(op, after=row),
    "in connect": lambda op, row: connect(debezium(op, after=row)),
    "flattened": lambda op, row: row | {"__deleted": "false", "__op": op},
    "cloud event": lambda op, row: cloud_event(
        connect({"before": None, "after": row}), iodebeziumop=op
    ),
}


class Topics:
    """An experiment that is sent events on their topics."""

    def __init__(self, experiment=None, **changes):
        self._chain = Chain(experiment or e.experiment(edition=2, **changes), e.SECRET, State())
        self._events = 0

    def send(self, topic, *events):
        outputs = []
        for event in events:
            self._events += 1
            outputs += self._chain.apply(self._chain.read(event, self._events, topic))
        return outputs

    def total(self):
        """Of the outcomes that count, once their deadline has passed."""
        self.send("control", e.boundary("end 1"), e.boundary("end 2"))
        statuses = self._chain.allocator.status()
        cells = [cell for status in statuses for cell in status["treatments"].values()]
        return sum(cell["counted"] * (cell["mean"] or 0) for cell in cells)


def summing():
    return Topics(outcome={"range": [-500, 500], "combine": "sum"})


def decimal(unscaled):
    return base64.b64encode(unscaled.to_bytes(unscaled.bit_length() // 8 + 1, signed=True)).decode()


@pytest.mark.parametrize("form", ROWS)
def test_a_rows_columns_are_its_covariates(form):
    rows = [{"age": 54}, {"covariates": '{"age": 54}'}, {"age": 9, "covariates": {"age": 54}}]
    rows += [{"age": 54, "type": None, "covariates": None, "allowed": '["b"]'}, {"age": None}]
    arrivals = [ROWS[form]("r", row | {"subject": n}) for n, row in enumerate(rows)]
    given = Topics(covariates=AGE).send("arrivals", *arrivals)
    assert [each["bin"] for each in given] == ["age>=40"] * 4 + ["age=(missing)"]
    assert given[3]["treatment"] == "b"


@pytest.mark.parametrize("form", ROWS)
@pytest.mark.parametrize("key", [{}, {"id": 7}], ids=["no id", "id"])
def test_a_null_waits_for_the_update_that_fills_it_in(form, key):
    topics, row = Topics(outcome={"deadline": 2}), {"subject": "s", **key}
    topics.send("arrivals", {"subject": "s"})
    assert topics.send("outcomes", ROWS[form]("c", row | {"value": None})) == []
    topics.send("control", e.boundary(1))  # which would count a batch that had all its outcomes
    assert topics.send("outcomes", ROWS[form]("u", row | {"value": 1})) == []
    assert topics.total() == 1


@pytest.mark.parametrize("has_arrived", [True, False])
def test_an_update_replaces_its_own_row_and_no_other(has_arrived):
    changes = [("c", 1, 100), ("c", 2, 5), ("u", 1, 10), ("u", 1, 100), ("c", 3, 9), ("u", 3, None)]
    rows = [debezium(op, after={"subject": "s", "id": id, "value": v}) for op, id, v in changes]
    topics = summing()
    topics.send("arrivals", *([{"subject": "s"}] if has_arrived else []))
    outputs = topics.send("outcomes", *rows) + topics.send("arrivals", {"subject": "s"})
    assert not e.reasons(outputs) and topics.total() == 105


def test_a_second_row_with_no_id_does_not_pass_for_an_update():
    topics = Topics()
    topics.send("arrivals", {"subject": "s"})
    rows = [debezium("c", after={"subject": "s", "value": value}) for value in (1, 0)]
    assert e.reasons(topics.send("outcomes", *rows)) == ["conflicting_outcome"]


@pytest.mark.parametrize(
    ("unscaled", "scale", "value"), [(1315, 1, 131.5), (-250, 2, -2.5), (128, 0, 128), (3, -2, 300)]
)
def test_a_decimal_is_read_by_its_scale(unscaled, scale, value):
    def field(name, scale):
        kind = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal"}
        return kind | {"field": name, "parameters": {"scale": str(scale)}}

    subject = 10**20 + 1
    row = {"subject": decimal(100 * subject), "id": 1, "value": decimal(unscaled)}
    schema = {"type": "struct", "fields": [field("subject", 2), field("value", scale)]}
    own_scale = {"subject": subject, "id": 2, "value": {"scale": scale, "value": decimal(unscaled)}}
    intake = intake_of(e.experiment(edition=2))
    for event in ({"schema": schema, "payload": row}, debezium("c", after=own_scale)):
        item = intake.read(text(event), "outcomes", 0, 0)
        assert (item.subject, item.value) == (str(subject), value)


@pytest.mark.parametrize(
    ("topic", "row"),
    [
        ("arrivals", {"subject": decimal(12345)}),
        ("arrivals", {"subject": "s", "age": decimal(545)}),
        ("outcomes", {"subject": "s", "value": decimal(123456)}),
    ],
)
def test_a_decimal_with_no_scale_names_the_setting_that_gives_one(topic, row):
    [rejection] = Topics(covariates=AGE).send(topic, ROWS["flattened"]("c", row))
    assert "`decimal.handling.mode`" in rejection["message"]


def test_an_id_that_only_looks_like_base64_is_enrolled():
    binary_uuid = base64.b64encode(bytes(range(16))).decode()
    events = [debezium("c", after={"subject": each}) for each in ("P017", binary_uuid)]
    given = Topics().send("arrivals", *events, {"subject": "MDk="})
    assert [each["subject"] for each in given] == ["P017", binary_uuid, "MDk="]


@pytest.mark.skipif(not CAPTURED.exists(), reason="the captured records are not beside this clone")
@pytest.mark.parametrize("form", ["schema", "cloudevents", "flat"])
def test_what_debezium_really_sent(form):
    experiment = Experiment.load(CAPTURED / "experiment.toml")
    table = experiment.model_dump(exclude_none=True)
    table["covariates"][0]["allow_missing"] = True  # the table of numeric ids has no age
    topics, outputs = Topics(Experiment.model_validate(table)), []
    topics.send("arrivals", *({"subject": each} for each in "xyz"))
    for line in (CAPTURED / f"{form}.tsv").read_text().splitlines():
        source, value = line.split("\t")
        outputs += topics.send("arrivals" if ".arr_" in source else "outcomes", value)
    bins = {each["subject"]: each["bin"] for each in e.of_type(outputs, "assignment")}
    messages = [each["message"] for each in e.of_type(outputs, "rejection")]
    aged = {"a": "40<=age<65", "b": "40<=age<65"}
    if form == "flat":
        assert bins == aged and topics.total() == pytest.approx(131 + 120)
        assert ["decimal.handling.mode" in each for each in messages] == [True, True, False]
    else:
        assert bins == aged | {"12345": "age=(missing)"}
        assert topics.total() == pytest.approx(131 + 131.5 + 120)
        assert "delete" in messages[0] and messages[1:] == ["the event is empty"]


@pytest.mark.parametrize("wrap", [dict, connect], ids=["bare", "in connect"])
def test_a_null_type_is_as_if_left_out(wrap, tmp_path):
    events = [e.arrival("s", age=54), e.outcome("s", 1)]
    lines = [json.dumps(wrap(event | {"type": None})) for event in events]
    (file := tmp_path / "in.jsonl").write_text("\n".join([*lines, json.dumps(e.boundary(1))]))
    printed = invoke("run", write_experiment(tmp_path / "t.toml", edition=2, covariates=AGE), file)
    assignment, status = map(json.loads, printed.splitlines())
    assert assignment["bin"] == "age>=40" and e.totals([status])["counted"] == 1


@pytest.mark.parametrize("encode", [dict, text], ids=["inline", "base64"])
def test_a_cloud_events_attributes_serve_where_its_data_has_none(encode):
    def sent(data, **attributes):
        kind = "application/json" if encode is dict else "application/octet-stream"
        return cloud_event(encode(data), datacontenttype=kind, **attributes)

    topics = summing()
    topics.send("arrivals", sent({}, subject="s"), sent({"subject": "t"}, subject="s"))
    reports = [sent({"value": 100}, subject=subject, id="order 1") for subject in "sst"]
    reports += [sent({"value": 10}, type="correction", subject="s", id="fix")]
    reports += [sent({}, type="exclude", subject="t")]
    assert topics.send("outcomes", *reports) == []
    [action] = topics.send("control", sent({}, type="pause", subject="the shop", id="p"))
    assert action["control_id"] == "p" and topics.total() == 10


@pytest.mark.parametrize(("began_in", "kind"), [(3, "correction"), (2, "outcome")])
def test_a_cloud_event_in_binary_mode_has_its_attributes_in_headers(began_in, kind):
    attributes = {"type": "correction", "source": "/shop", "id": "fix", "subject": "zoë"}
    data = {"value": 10} | ({"subject": "zoë", "id": "fix"} if began_in == 2 else {})
    message = to_binary_event(
        CloudEvent(attributes | {"datacontenttype": "application/json"}, data)
    )
    record = Record(0, 1, None, message.value, list(message.headers.items()))
    intake = intake_of(e.experiment(edition=2), READINGS[began_in])
    item, _ = read_input(intake, Address("outcomes", 0), record)
    assert (item.kind, item.subject, item.id, item.value) == (kind, "zoë", "fix", 10)


def test_a_senders_own_type_called_include_is_still_an_outcome_to_an_older_experiment():
    event = cloud_event({"subject": "s", "value": 1}, type="include")
    intake = intake_of(e.experiment(edition=2), READINGS[2])
    assert intake.read(event, "outcomes", 0, 0).value == 1
