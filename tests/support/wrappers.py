"""An event as Kafka pipelines wrap it, by their own libraries where those are in Python."""

import json
from unittest.mock import patch

from cloudevents.core.bindings.kafka import to_binary_event, to_structured_event
from cloudevents.core.v1.event import CloudEvent
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

SCHEMA = json.dumps({"title": "Event", "type": "object"})
CONTEXT = SerializationContext("events", MessageField.VALUE)


def framed(event, schema_id=1):
    registry = SchemaRegistryClient.new_client({"url": "mock://tests"})
    serialiser = JSONSerializer(SCHEMA, registry)
    serialiser(event, CONTEXT)
    with patch.object(serialiser._schema_id, "id", schema_id):
        return serialiser(event, CONTEXT)


def cloud_event(data, send=to_structured_event, **attributes):
    usual = {"type": "com.shop.visit", "source": "/web", "id": "1", "subject": "not ours"}
    return send(
        CloudEvent(usual | {"datacontenttype": "application/json"} | attributes, data)
    ).value


def connect(payload):
    return {"schema": {"type": "struct", "fields": [], "optional": False}, "payload": payload}


def debezium(op, before=None, after=None):
    return {"before": before, "after": after, "source": {"table": "visits"}, "op": op, "ts_ms": 1}


def text(event):
    return json.dumps(event).encode()


WRAPPERS = {
    "frame": framed,
    "frame with a line feed": lambda event: framed(event, 10),
    "frame with both line ends": lambda event: framed(event, 0x0D0A),
    "frame like UTF-32": lambda event: framed(event, ord("{") * 256),
    "cloud event": cloud_event,
    "binary cloud event": lambda event: cloud_event(event, to_binary_event),
    "cloud event of bytes": lambda event: cloud_event(text(event), datacontenttype="a/b"),
    "cloud event of text": lambda event: cloud_event(json.dumps(event), datacontenttype="a/b"),
    "connect": lambda event: text(connect(event)),
    "debezium insert": lambda event: text(debezium("c", after=event)),
    "debezium snapshot in connect": lambda event: text(connect(debezium("r", after=event))),
    "debezium update in a frame": lambda event: framed(debezium("u", {"subject": 0}, event), 10),
    "debezium flattened": lambda event: text(event | {"__deleted": "false", "__op": "c"}),
    "debezium in a cloud event": lambda event: cloud_event(connect(debezium("c", after=event))),
}
DELETES = {
    "envelope": lambda row: text(debezium("d", before=row)),
    "in connect": lambda row: text(connect(debezium("d", before=row))),
    "in a frame": lambda row: framed(debezium("d", before=row)),
    "flattened": lambda row: text(row | {"__deleted": "true"}),
    "flattened with op": lambda row: text(row | {"__op": "d"}),
}
