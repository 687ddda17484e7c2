"""The workers' consumer groups: which releases are in them, and how older ones are kept out."""

import asyncio
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from aiokafka import errors
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from stream_alloc.engine.formats import NEWEST_FORMAT
from stream_alloc.errors import UserError
from stream_alloc.flow.output_buffer import DECISIONS
from stream_alloc.kafka.admin import Admin
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.offsets import ask_coordinator, fence_offset

_STAGES = ("intake", "registry", "allocator")
_FEED = r"feed-[0-9a-f]{10}"
_MARK = re.compile(r"\.format(\d+)$")
_SESSION_LIMITS = {"group.min.session.timeout.ms": 6000, "group.max.session.timeout.ms": 1_800_000}
_JOIN_SECONDS = 120  # a member that has died holds up the group until its session ends


class Member(NamedTuple):
    """A consumer in one of the workers' groups."""

    client_id: str
    host: str

    def __str__(self) -> str:
        return f"{self.client_id} at {self.host}"


def member_name(client_id: str) -> str:
    """Mark a group member's client id with the newest format that this release knows.

    The mark goes last, since partitions are dealt out in the order of client ids.
    """
    return f"{client_id}.format{NEWEST_FORMAT}"


async def session_limits(broker: Broker) -> str:
    """Say which session time-outs the brokers take, or the defaults if this user may not ask."""
    found: dict[str, int] = {}
    with suppress(errors.KafkaError, TimeoutError):
        async with broker.admin() as admin:
            node = (await admin.describe_cluster())["brokers"][0]["node_id"]
            wanted = ConfigResource(ConfigResourceType.BROKER, node, _SESSION_LIMITS)
            [response] = await admin.describe_configs([wanted])
            [(*_, entries)] = response.resources
            found = {name: int(value) for name, value, *_ in entries}
    least, most = (found.get(key, usual) / 1000 for key, usual in _SESSION_LIMITS.items())
    return (
        f"the broker's minimum is {'' if found else 'by default '}{least:g} seconds "
        f"(group.min.session.timeout.ms), and its maximum {most:g}"
    )


async def stage_groups(broker: Broker) -> dict[str, list[Member]]:
    """Find the stages' groups that Kafka remembers, by their suffixes, each with its members."""
    async with broker.admin() as admin:
        found = {
            suffix: await ask_coordinator(partial(_members, admin, broker.topic(suffix)))
            for suffix in _STAGES
        }
    return {suffix: members for suffix, members in found.items() if members is not None}


async def feed_groups(broker: Broker) -> list[str]:
    """Find the groups in which feeds, past or present, keep their places, by their suffixes."""
    pattern = re.compile(f"{re.escape(broker.topic(''))}({_FEED})")
    async with broker.admin() as admin:
        listed = await ask_coordinator(admin.list_consumer_groups)
    return sorted(match[1] for name, *_ in listed if (match := pattern.fullmatch(name)))


async def members_older_than(broker: Broker, format: int) -> list[str]:
    """List the members of the stages' groups that do not know this format, each with its host."""
    older = set()
    for members in (await stage_groups(broker)).values():
        for member in members:
            mark = _MARK.search(member.client_id)
            if mark is None or int(mark[1]) < format:
                older.add(str(member))
    return sorted(older)


async def delete_groups(broker: Broker, suffixes: Iterable[str]) -> None:
    async with broker.admin() as admin:
        for group in map(broker.topic, suffixes):
            try:
                await ask_coordinator(partial(admin.delete_group, group))
            except errors.NonEmptyGroup:
                raise UserError(f"a worker has joined the group {group}: stop it first") from None


async def fence_intake_group(broker: Broker, format: int) -> None:
    """Make any older intake fail when it is next given partitions, before it reads from them.

    Only a member may commit, so this joins the group for a moment. It asks for a topic that no
    intake reads, and so takes no partition from one.
    """
    partition = broker.partition(DECISIONS)
    options = {"group_id": broker.topic("intake"), "client_id": member_name("stream-alloc-upgrade")}
    async with (
        asyncio.timeout(_JOIN_SECONDS),
        broker.consumer(**options, auto_offset_reset="latest") as consumer,
    ):
        consumer.subscribe([partition.topic])
        while True:
            await consumer.getmany(timeout_ms=100)  # this raises if the group may not be joined
            if partition in consumer.assignment():
                try:
                    await consumer.commit({partition: fence_offset(format)})
                except (errors.CommitFailedError, errors.IllegalStateError):
                    continue  # the group is rebalancing again
                return


async def _members(admin: Admin, group: str) -> list[Member] | None:
    [response] = await admin.describe_consumer_groups([group])
    [(code, _, state, _, _, members, *_)] = response.groups
    if code:  # aiokafka ignores this, so a refusal would read as an empty group
        raise errors.for_code(code)(group)
    if state == "Dead":  # Kafka's word for a group that it does not know
        return None
    return [Member(client_id, host.lstrip("/")) for _, client_id, host, *_ in members]
