"""The topics of an experiment, and the settings that the guarantees rest on."""

import asyncio
from collections.abc import Collection, Iterable
from typing import NamedTuple

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from stream_alloc.errors import Refusal, UserError
from stream_alloc.flow.output_buffer import BY_BIN, BY_SUBJECT
from stream_alloc.kafka.broker import Broker

DEFAULT_PARTITIONS = 4
INPUTS = ("arrivals", "outcomes", "control")
LOGS = (BY_SUBJECT, BY_BIN)
PARTITIONED = ("arrivals", "outcomes", *LOGS, "assignments")

_FOR_EVER = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
_BROKER_TIME = {"message.timestamp.type": "LogAppendTime", "cleanup.policy": "delete"}
SETTINGS = {
    **dict.fromkeys(INPUTS, _FOR_EVER | _BROKER_TIME),
    # Assignments are not compacted: that would hide a conflict from an audit.
    **dict.fromkeys((*LOGS, "assignments", "decisions", "rejected"), _FOR_EVER),
    "status": {"cleanup.policy": "compact"},
    "health": {"cleanup.policy": "delete", "retention.ms": "86400000", "segment.ms": "3600000"},
}
# An operator may change any other setting.
_REQUIRED = {
    "arrivals": _BROKER_TIME,
    "outcomes": _BROKER_TIME,
    "control": _FOR_EVER | _BROKER_TIME,
    **dict.fromkeys(LOGS, _FOR_EVER),
}
_SET_ON_THE_TOPIC = 1


class _Settings(NamedTuple):
    values: dict[str, str]
    own: dict[str, str]  # those that were set on the topic itself


async def partition_counts(admin: AIOKafkaAdminClient, broker: Broker) -> dict[str, int]:
    """The experiment's topics that exist. Asking for them by name could create them."""
    found = {topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()}
    return {suffix: count for suffix in SETTINGS if (count := found.get(broker.topic(suffix)))}


async def create_topics(
    admin: AIOKafkaAdminClient,
    broker: Broker,
    suffixes: Collection[str] = SETTINGS,
    partitions: int | None = None,
    replication: int | None = None,
) -> dict[str, int]:
    """Create those that are missing, and return the partition counts of all that exist."""
    counts = await partition_counts(admin, broker)
    if missing := [suffix for suffix in suffixes if suffix not in counts]:
        copies = replication or min(3, len((await admin.describe_cluster())["brokers"]))
        topics = [
            NewTopic(
                broker.topic(suffix),
                (partitions or DEFAULT_PARTITIONS) if suffix in PARTITIONED else 1,
                copies,
                topic_configs=SETTINGS[suffix] | {"min.insync.replicas": str(copies // 2 + 1)},
            )
            for suffix in missing
        ]
        for name, code, *message in (await admin.create_topics(topics)).topic_errors:
            if code != errors.TopicAlreadyExistsError.errno:
                _raise_for(code, f"cannot create the topic {name}", message)
        async with asyncio.timeout(30):
            while not set(missing) <= set(counts := await partition_counts(admin, broker)):
                await asyncio.sleep(0.05)
    if counts.get("control", 1) != 1:
        raise Refusal(
            f"{broker.topic('control')} has {counts['control']} partitions, but control events "
            "need one order: create it with one partition"
        )
    return counts


async def adopt_topics(admin: AIOKafkaAdminClient, broker: Broker) -> None:
    """Give our settings to topics that a client created by using them before the first start."""
    for suffix, (values, own) in (await _describe(admin, broker, SETTINGS)).items():
        wanted = SETTINGS[suffix] | own | _REQUIRED.get(suffix, {})
        if any(values.get(key) != value for key, value in wanted.items()):
            resource = ConfigResource(ConfigResourceType.TOPIC, broker.topic(suffix), wanted)
            for response in await admin.alter_configs([resource]):
                for code, message, _, name in response.resources:
                    _raise_for(code, f"cannot configure the topic {name}", [message])
    # Brokers learn of a change a moment after it is acknowledged.
    async with asyncio.timeout(30):
        while await _wrong_setting(admin, broker):
            await asyncio.sleep(0.05)


async def check_settings(admin: AIOKafkaAdminClient, broker: Broker) -> None:
    if wrong := await _wrong_setting(admin, broker):
        raise Refusal(f"{wrong}: it was reconfigured or recreated")


async def _wrong_setting(admin: AIOKafkaAdminClient, broker: Broker) -> str | None:
    for suffix, (values, _) in (await _describe(admin, broker, _REQUIRED)).items():
        for key, value in _REQUIRED[suffix].items():
            if values.get(key) != value:
                return f"{broker.topic(suffix)} has {key}={values.get(key)}, and needs {value}"
    return None


async def _describe(
    admin: AIOKafkaAdminClient, broker: Broker, suffixes: Iterable[str]
) -> dict[str, _Settings]:
    names = {broker.topic(suffix): suffix for suffix in suffixes}
    resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]
    described = {}
    for response in await admin.describe_configs(resources):
        for code, message, _, name, entries in response.resources:
            _raise_for(code, f"cannot read the settings of {name}", [message])
            values = {entry[0]: entry[1] for entry in entries}
            own = {entry[0]: entry[1] for entry in entries if entry[3] == _SET_ON_THE_TOPIC}
            described[names[name]] = _Settings(values, own)
    return described


def _raise_for(code: int, what: str, message: list[str | None]) -> None:
    if code:
        error = errors.for_code(code)
        if error.retriable:
            raise error(what)
        raise UserError(f"{what}: {next(filter(None, message), error.__name__)}")
