"""The topics of an experiment, and the settings that the guarantees rest on."""

import asyncio
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from aiokafka import errors
from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from stream_alloc.errors import Refusal, UserError
from stream_alloc.flow.output_buffer import BY_BIN, BY_SUBJECT
from stream_alloc.kafka.admin import Admin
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
# An experiment can run without this one, since a release that began it may not have made it.
RESULTS = "results"
_SETTINGS_WITH_RESULTS = SETTINGS | {
    RESULTS: {"cleanup.policy": "compact", "segment.ms": "3600000"}
}
# An operator may change any other setting.
_REQUIRED = {
    "arrivals": _BROKER_TIME,
    "outcomes": _BROKER_TIME,
    "control": _FOR_EVER | _BROKER_TIME,
    **dict.fromkeys(LOGS, _FOR_EVER),
}
# Some managed services let a replica that lacks acknowledged records become the leader.
CLEAN_ELECTIONS = {"unclean.leader.election.enable": "false"}
_CLUSTER_DEFAULT = -1
_SET_ON_THE_TOPIC = 1


class Settings(NamedTuple):
    """A topic's configuration, as the broker describes it."""

    values: dict[str, str]
    own: dict[str, str]  # those that were set on the topic itself


async def partition_counts(
    admin: Admin, broker: Broker, suffixes: Iterable[str] = SETTINGS
) -> dict[str, int]:
    """Count the partitions of each of these topics that exists."""
    view = await admin.latest_view(list(map(broker.topic, suffixes)))
    return dict(Counter(broker.address_of(each).topic for each in view.partitions))


async def create_topics(
    admin: Admin,
    broker: Broker,
    suffixes: Collection[str] = SETTINGS,
    partitions: int | None = None,
    replication: int | None = None,
) -> dict[str, int]:
    """Create those that are missing, and return the partition counts of all that exist."""
    known = list(dict.fromkeys([*SETTINGS, *suffixes]))
    counts = await partition_counts(admin, broker, known)
    if missing := [suffix for suffix in suffixes if suffix not in counts]:
        # Not the brokers that are up: one that is restarting would leave too few copies for good.
        copies = replication or _CLUSTER_DEFAULT
        # Two copies have no majority that outlasts a loss, so that choice is left to the cluster.
        majority = {"min.insync.replicas": str(copies // 2 + 1)} if copies not in (-1, 2) else {}
        sizes = {
            suffix: (partitions or DEFAULT_PARTITIONS) if suffix in PARTITIONED else 1
            for suffix in missing
        }
        try:
            await _create(admin, broker, sizes, copies, majority | CLEAN_ELECTIONS)
        except UserError:
            # A service may fix that setting itself and forbid it. Any other error comes again.
            await _create(admin, broker, sizes, copies, majority)
        async with asyncio.timeout(30):
            while not set(missing) <= set(counts := await partition_counts(admin, broker, known)):
                await asyncio.sleep(0.05)
    return counts


async def create_results_topic(admin: Admin, broker: Broker) -> None:
    """Create the reporter's topic if it is missing, with as many copies as the status topic has."""
    view = await admin.latest_view([broker.topic("status")])
    copies = min((len(each.replicas) for each in view.partitions.values()), default=None)
    await create_topics(admin, broker, [RESULTS], replication=copies)


async def _create(
    admin: Admin, broker: Broker, sizes: dict[str, int], copies: int, settings: dict[str, str]
) -> None:
    placement: object = {} if copies == _CLUSTER_DEFAULT else None  # aiokafka insists on one
    topics = [
        NewTopic(
            broker.topic(suffix), size, copies, placement, _SETTINGS_WITH_RESULTS[suffix] | settings
        )
        for suffix, size in sizes.items()
    ]
    for name, code, *message in (await admin.create_topics(topics)).topic_errors:
        if code != errors.TopicAlreadyExistsError.errno:
            _raise_for(code, f"cannot create the topic {name}", message)


async def delete_topics(admin: Admin, broker: Broker, suffixes: Collection[str]) -> None:
    """Delete these topics, and wait until the brokers no longer list them."""
    if not suffixes:
        return
    response = await admin.delete_topics(list(map(broker.topic, suffixes)))
    for name, code in response.topic_error_codes:
        if code != errors.UnknownTopicOrPartitionError.errno:
            _raise_for(code, f"cannot delete the topic {name}", [])
    while await partition_counts(admin, broker, suffixes):
        await asyncio.sleep(0.05)


async def adopt_topics(admin: Admin, broker: Broker) -> None:
    """Give our settings to topics that a client created by using them before the first start."""
    for suffix, (values, own) in (await describe_settings(admin, broker, SETTINGS)).items():
        clean = {key: value for key, value in CLEAN_ELECTIONS.items() if values.get(key) == "true"}
        wanted = SETTINGS[suffix] | clean | own | _REQUIRED.get(suffix, {})
        if any(values.get(key) != value for key, value in wanted.items()):
            resource = ConfigResource(ConfigResourceType.TOPIC, broker.topic(suffix), wanted)
            for response in await admin.alter_configs([resource]):
                for code, message, _, name in response.resources:
                    _raise_for(code, f"cannot configure the topic {name}", [message])
    # Brokers learn of a change a moment after it is acknowledged.
    async with asyncio.timeout(30):
        while await _wrong_setting(admin, broker):
            await asyncio.sleep(0.05)


async def check_settings(admin: Admin, broker: Broker) -> None:
    if wrong := await _wrong_setting(admin, broker):
        raise Refusal(f"{wrong}: it was reconfigured or recreated")


async def _wrong_setting(admin: Admin, broker: Broker) -> str | None:
    for suffix, (values, _) in (await describe_settings(admin, broker, _REQUIRED)).items():
        for key, value in _REQUIRED[suffix].items():
            if values.get(key) != value:
                return f"{broker.topic(suffix)} has {key}={values.get(key)}, and needs {value}"
    return None


async def describe_settings(
    admin: Admin, broker: Broker, suffixes: Iterable[str]
) -> dict[str, Settings]:
    names = {broker.topic(suffix): suffix for suffix in suffixes}
    resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]
    described = {}
    for response in await admin.describe_configs(resources):
        for code, message, _, name, entries in response.resources:
            _raise_for(code, f"cannot read the settings of {name}", [message])
            values = {entry[0]: entry[1] for entry in entries}
            own = {entry[0]: entry[1] for entry in entries if entry[3] == _SET_ON_THE_TOPIC}
            described[names[name]] = Settings(values, own)
    return described


def _raise_for(code: int, what: str, message: list[str | None]) -> None:
    if code:
        error = errors.for_code(code)
        if error.retriable:
            raise error(what)
        raise UserError(f"{what}: {next(filter(None, message), error.__name__)}")
