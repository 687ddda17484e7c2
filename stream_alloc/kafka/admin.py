"""An admin client that does not take a coordinator's refusal for an answer."""

from collections.abc import Collection
from typing import Any

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.protocol.admin import DeleteGroupsRequest
from aiokafka.protocol.commit import OffsetFetchRequest

from stream_alloc.kafka.metadata import ClusterView


class Admin(AIOKafkaAdminClient):  # type: ignore[misc]
    """Adds the latest metadata to aiokafka's admin client, and outlasts a dead broker."""

    async def latest_view(self, topics: Collection[str] | None) -> ClusterView:
        return await self._client.latest_view(topics)  # type: ignore[no-any-return]

    async def delete_group(self, group: str) -> None:
        coordinator = await self.find_coordinator(group)
        [(_, code)] = (await self._send_request(DeleteGroupsRequest([group]), coordinator)).results
        if code not in (errors.NoError.errno, errors.GroupIdNotFound.errno):
            raise errors.for_code(code)(group)

    async def _send_request(self, request: Any, node_id: int | None = None) -> Any:
        try:
            response = await super()._send_request(request, node_id)
        except errors.NodeNotReadyError:
            if node_id is not None:
                raise
            # Any broker will do, and one that has just died is listed for some seconds more.
            for broker in self._client.cluster.brokers():
                if await self._client.ready(broker.nodeId):
                    return await self._send_request(request, broker.nodeId)
            raise
        # aiokafka ignores this, so a stale or loading coordinator would read as "no offsets".
        if isinstance(request, OffsetFetchRequest) and response.error_code:
            raise errors.for_code(response.error_code)("cannot read the group's offsets")
        return response
