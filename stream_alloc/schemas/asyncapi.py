"""An AsyncAPI 3 document: the public topics, as the workers see them."""

from importlib.metadata import version
from typing import Any, NamedTuple

from stream_alloc.inputs.kinds import kinds_on
from stream_alloc.kafka.topics import INPUTS, PARTITIONED, SETTINGS
from stream_alloc.schemas.json_schema import EVENTS, shared_schemas


class Channel(NamedTuple):
    """One public topic: its kinds of event, what it is for, and what its key is."""

    events: tuple[str, ...]
    description: str
    key: str | None = None


CHANNELS = {
    "arrivals": Channel(
        tuple(kinds_on("arrivals")), "Subjects who need a treatment. Any key or partition."
    ),
    "outcomes": Channel(
        tuple(kinds_on("outcomes")), "Outcomes, whenever they are known. Any key or partition."
    ),
    "control": Channel(tuple(kinds_on("control")), "An id that was seen before does nothing."),
    "assignments": Channel(("assignment",), "An answer to each valid arrival.", "The subject."),
    "decisions": Channel(("elimination", "control"), "Eliminations, and control actions."),
    "status": Channel(("status",), "Sent at a boundary for each bin that changed.", "The bin."),
    "rejected": Channel(("rejection", "warning"), "Events that were not used, or need a look."),
    "health": Channel(("heartbeat",), "Each worker's report on itself.", "The worker."),
}
_BINDING = {"bindingVersion": "0.5.0"}


def asyncapi_document() -> dict[str, Any]:
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "stream-alloc",
            "version": version("stream-alloc"),
            "description": "Sequential treatment allocation with delayed outcomes. After a crash "
            "an event may be delivered again, and is then identical: drop repeats by `id`.",
        },
        "defaultContentType": "application/json",
        "servers": {
            "kafka": {
                "host": "{broker}",
                "protocol": "kafka",
                "variables": {"broker": {"default": "127.0.0.1:9092"}},
            }
        },
        "channels": {suffix: _channel(suffix, each) for suffix, each in CHANNELS.items()},
        "operations": {
            f"{_action(suffix)}-{suffix}": {
                "action": _action(suffix),
                "channel": {"$ref": f"#/channels/{suffix}"},
            }
            for suffix in CHANNELS
        },
        "components": {
            "messages": {
                kind: _message(kind, each) for each in CHANNELS.values() for kind in each.events
            },
            "schemas": shared_schemas("#/components/schemas/{model}"),
        },
    }


def _action(suffix: str) -> str:
    return "receive" if suffix in INPUTS else "send"


def _channel(suffix: str, channel: Channel) -> dict[str, Any]:
    settings = SETTINGS[suffix]
    configuration: dict[str, Any] = {"cleanup.policy": [settings["cleanup.policy"]]}
    if "retention.ms" in settings:
        configuration["retention.ms"] = int(settings["retention.ms"])
    partitions = {} if suffix in PARTITIONED else {"partitions": 1}
    return {
        "address": f"{{experiment}}.{suffix}",
        "description": channel.description,
        "parameters": {"experiment": {"description": "The file's `prefix`, if any, and `name`."}},
        "messages": {kind: {"$ref": f"#/components/messages/{kind}"} for kind in channel.events},
        "bindings": {"kafka": {**partitions, "topicConfiguration": configuration, **_BINDING}},
    }


def _message(kind: str, channel: Channel) -> dict[str, Any]:
    model = EVENTS[kind]
    message = {
        "name": kind,
        "summary": model.__doc__,
        "payload": {"$ref": f"#/components/schemas/{model.__name__}"},
    }
    if channel.key:
        key = {"type": "string", "description": channel.key}
        message["bindings"] = {"kafka": {"key": key, **_BINDING}}
    return message
