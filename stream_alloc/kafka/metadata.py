"""Who leads each partition, with the leader epochs that aiokafka does not ask for."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.protocol import metadata
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String

_PARTITION = Array(
    ("error_code", Int16),
    ("partition", Int32),
    ("leader", Int32),
    ("leader_epoch", Int32),
    ("replicas", Array(Int32)),
    ("isr", Array(Int32)),
    ("offline_replicas", Array(Int32)),
)
_TOPIC = Array(
    ("error_code", Int16),
    ("topic", String("utf-8")),
    ("is_internal", Boolean),
    ("partitions", _PARTITION),
)
_V5 = metadata.MetadataResponse_v5.SCHEMA


class _ResponseV7(Response):  # type: ignore[misc]
    """The first version of Kafka's metadata response that has leader epochs."""

    API_KEY, API_VERSION = 3, 7
    SCHEMA = Schema(*zip(_V5.names[:-1], _V5.fields[:-1], strict=True), ("topics", _TOPIC))


class _RequestV7(RequestStruct):  # type: ignore[misc]
    """The request for that response."""

    API_KEY, API_VERSION = 3, 7
    RESPONSE_TYPE = _ResponseV7
    SCHEMA = metadata.MetadataRequest_v5.SCHEMA


class MetadataRequest(Request[metadata.MetadataRequest_v5 | _RequestV7]):  # type: ignore[misc]
    """Asks about some topics, or about all for None. It never creates one."""

    API_KEY = 3

    def __init__(self, topics: Iterable[str] | None) -> None:
        self._topics = None if topics is None else list(topics)

    def build(self, request_struct_class: Any) -> Any:
        return request_struct_class(self._topics, False)


class Leadership(NamedTuple):
    """Which brokers hold one partition, and which of them leads it."""

    leader: int  # -1 if there is none
    epoch: int  # rises with each election
    replicas: list[int]
    in_sync: list[int]


class ClusterView:
    """The cluster as one broker sees it. One that is cut off keeps an old view for ever."""

    def __init__(self, response: Any) -> None:
        self.response = response  # as aiokafka reads it, with no epochs
        self.partitions: dict[TopicPartition, Leadership] = {}
        for _, topic, _, partitions in response.topics:
            for index, fields in enumerate(partitions):
                error, number, leader, *epoch, replicas, in_sync, offline = fields
                partitions[index] = error, number, leader, replicas, in_sync, offline
                found = Leadership(leader, max([0, *epoch]), replicas, in_sync)
                self.partitions[TopicPartition(topic, number)] = found

    @property
    def recency(self) -> tuple[int, int]:
        """A key that sorts later views last. A broker that is cut off lists itself too."""
        changes = sum(each.epoch + 1 for each in self.partitions.values())
        return changes, -len(self.response.brokers)

    def check_access(self) -> None:
        for code, topic, *_ in self.response.topics:
            if code == errors.TopicAuthorizationFailedError.errno:
                raise errors.TopicAuthorizationFailedError(topic)
