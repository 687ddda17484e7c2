"""Offsets that no deposed leader can understate.

A write is acknowledged once it is on a majority of a partition's replicas, each of which then
knows of the leader that took it. So a leader's word counts only when enough other replicas to make
a majority with it, asked at the same time, know of no later election.
"""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.protocol.offset import OffsetRequest

from stream_alloc.kafka.cluster_client import ClusterClient
from stream_alloc.kafka.metadata import ClusterView, Leadership

Offsets = dict[TopicPartition, int]

_PATIENCE_SECONDS, _ANSWER_SECONDS, _RETRY_SECONDS = 15, 3, 0.05
_CONSUMER, _ANY_REPLICA = -1, -2


class Mark(NamedTuple):
    """A place in a partition, in the terms of Kafka's ListOffsets."""

    timestamp: int
    isolation: int = 0
    replica: int = _CONSUMER


START = Mark(-2)
READABLE_END = Mark(-1, isolation=1)  # it stops at an open transaction
ACKNOWLEDGED_END = Mark(-1)
STAMPED_END = Mark(-1, replica=_ANY_REPLICA)  # it takes in what is still being replicated


class OffsetProbe:
    """Asks leaders for offsets, and other replicas whether those still lead."""

    def __init__(self, client: ClusterClient) -> None:
        self.brokers_seen = 0
        self._client = client
        self._known: dict[TopicPartition, Leadership] = {}
        self._silent: set[int] = set()  # brokers that did not answer when last asked

    async def partition_counts(self, topics: Collection[str]) -> Counter[str]:
        """Count each topic's partitions as they are now."""
        view = await self._client.latest_view(topics)
        view.check_access()
        self._known |= view.partitions
        self.brokers_seen = max(self.brokers_seen, len(view.response.brokers))
        return Counter(partition.topic for partition in view.partitions)

    async def offsets(self, partitions: Collection[TopicPartition], mark: Mark) -> Offsets:
        give_up = asyncio.get_running_loop().time() + _PATIENCE_SECONDS
        is_stale = any(each not in self._known for each in partitions)
        while True:
            try:
                if is_stale:
                    await self.partition_counts({each.topic for each in partitions})
                return await self._confirmed(partitions, mark)
            except errors.KafkaError as error:
                if not error.retriable or asyncio.get_running_loop().time() > give_up:
                    raise
            is_stale = True
            await asyncio.sleep(_RETRY_SECONDS)

    async def _confirmed(self, partitions: Collection[TopicPartition], mark: Mark) -> Offsets:
        led: defaultdict[int, list[TopicPartition]] = defaultdict(list)
        for each in partitions:
            if each not in self._known or self._known[each].leader < 0:
                raise errors.LeaderNotAvailableError(f"{each.topic} partition {each.partition}")
            led[self._known[each].leader].append(each)
        believed = {each: self._known[each] for each in partitions}
        if len(led) == 1 and all(len(each.replicas) == 1 for each in believed.values()):
            leader, some = led.popitem()
            return await self._ask_leader(leader, some, mark)
        asked = [self._ask_leader(leader, some, mark) for leader, some in led.items()]
        offsets: Offsets = {}
        for answer in await asyncio.gather(*asked, self._confirm(believed), return_exceptions=True):
            if isinstance(answer, BaseException):
                raise answer
            offsets |= answer or {}
        return offsets

    async def _ask_leader(self, node: int, partitions: list[TopicPartition], mark: Mark) -> Offsets:
        wanted = defaultdict(list)
        for topic, number in partitions:
            wanted[topic].append((number, mark.timestamp))
        request = OffsetRequest(mark.replica, mark.isolation, list(wanted.items()))
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                response = await self._client.send(node, request)
        except TimeoutError:
            raise errors.RequestTimedOutError(f"broker {node}") from None
        offsets = {}
        for topic, answers in response.topics:
            for number, code, _, offset in answers:
                if code:
                    error = errors.for_code(code)
                    if error is errors.ReplicaNotAvailableError:  # the partition is moving
                        raise errors.StaleMetadata(topic)
                    raise error(topic)
                offsets[TopicPartition(topic, number)] = offset
        return offsets

    async def _confirm(self, believed: dict[TopicPartition, Leadership]) -> None:
        topics = {each.topic for each in believed}
        views: dict[int, ClusterView | None] = {}
        while nodes := {n for each in believed.values() for n in self._to_ask(each, views)}:
            found = await asyncio.gather(*(self._ask_replica(node, topics) for node in nodes))
            views.update(zip(nodes, found, strict=True))
        for partition, old in believed.items():
            heard = [view for n in old.replicas if n != old.leader and (view := views.get(n))]
            for view in heard:
                new = view.partitions.get(partition)
                if new and new.epoch > old.epoch:
                    raise errors.NotLeaderForPartitionError(f"broker {old.leader} was deposed")
            # With a majority down, or out of sync, there is nobody left to ask.
            if len(heard) < min((len(old.replicas) - 1) // 2, len(old.in_sync) - 1):
                raise errors.LeaderNotAvailableError(
                    f"no other replica confirms the leader of {partition.topic}"
                )

    def _to_ask(self, known: Leadership, views: dict[int, ClusterView | None]) -> list[int]:
        others = [node for node in known.replicas if node != known.leader]
        lacking = len(known.replicas) // 2 - sum(bool(views.get(node)) for node in others)
        others.sort(key=lambda node: (node in self._silent, node not in known.in_sync))
        return [node for node in others if node not in views][: max(0, lacking)]

    async def _ask_replica(self, node: int, topics: Collection[str]) -> ClusterView | None:
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                view = await self._client.view_of(node, topics)
        except TimeoutError:
            view = None
        if view:
            self._silent.discard(node)
        else:
            self._silent.add(node)
        return view
