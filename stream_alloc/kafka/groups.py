"""The workers' consumer groups: which releases are in them, and how older ones are kept out."""

import asyncio
import re
from functools import partial
from typing import Any

from aiokafka import errors

from stream_alloc.engine.formats import NEWEST_FORMAT
from stream_alloc.flow.output_buffer import DECISIONS
from stream_alloc.kafka.admin import Admin
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.offsets import ask_coordinator, fence_offset

_STAGES = ("intake", "registry", "allocator")
_MARK = re.compile(r"\.format(\d+)$")
_JOIN_SECONDS = 120  # a member that has died holds up the group until its session ends


def member_name(client_id: str) -> str:
    """Mark a group member's client id with the newest format that this release knows.

    The mark goes last, since partitions are dealt out in the order of client ids.
    """
    return f"{client_id}.format{NEWEST_FORMAT}"


async def members_older_than(broker: Broker, format: int) -> list[str]:
    """List the members of the stages' groups that do not know this format, each with its host."""
    older = set()
    async with broker.admin() as admin:
        for stage in _STAGES:
            members = await ask_coordinator(partial(_members, admin, broker.topic(stage)))
            for _, client_id, host, *_ in members:
                mark = _MARK.search(client_id)
                if mark is None or int(mark[1]) < format:
                    older.add(f"{client_id} at {host.lstrip('/')}")
    return sorted(older)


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


async def _members(admin: Admin, group: str) -> list[Any]:
    [response] = await admin.describe_consumer_groups([group])
    [(code, _, _, _, _, members, *_)] = response.groups
    if code:  # aiokafka ignores this, so a refusal would read as an empty group
        raise errors.for_code(code)(group)
    return list(members)
