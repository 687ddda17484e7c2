"""The connections under every consumer, producer and admin client.

aiokafka takes its metadata from any one broker. If that one is cut off from the controller, a
client then reads from deposed leaders, which answer as if nothing new had been written.
"""

import asyncio
import random
from collections import defaultdict
from collections.abc import Collection
from contextlib import nullcontext
from typing import Any, Self

from aiokafka import AIOKafkaClient, errors
from aiokafka.conn import CloseReason

from stream_alloc.kafka.metadata import ClusterView, MetadataRequest
from stream_alloc.kafka.outage_log import report_answer, report_outage

_BROKERS_ASKED = 3
_STRAGGLER_SECONDS = 0.5
_OUTAGE_PAUSE_SECONDS = 0.25


class ClusterClient(AIOKafkaClient):  # type: ignore[misc]
    """Asks several brokers for metadata, and believes the latest."""

    # aiokafka's one lock would let a frozen broker hold up connections to the others.
    _get_conn_lock = nullcontext()
    _connecting: defaultdict[object, asyncio.Lock]

    @classmethod
    def take_over(cls, client: AIOKafkaClient) -> Self:
        """Turn aiokafka's own client into one of these, since its classes cannot be given one."""
        client.__class__ = cls
        client._connecting = defaultdict(asyncio.Lock)
        return client  # type: ignore[no-any-return]

    async def bootstrap(self) -> None:
        try:
            await super().bootstrap()
        except RuntimeError as error:
            if not _is_hang_up(error):
                raise
            raise errors.KafkaConnectionError("Kafka hung up") from None
        if not self.cluster.brokers():  # it is starting, or it has refused our token
            raise errors.KafkaConnectionError("Kafka lists no broker")
        if len(self.cluster.brokers()) > 1:
            await self._metadata_update(self.cluster, self._topics)

    async def send(self, node_id: int, request: Any, *, group: int = 0) -> Any:
        """Send a request, and once more after a new login if the broker hangs up on it.

        A broker may end SASL sessions on a timer, by hanging up on their next request, unread.
        aiokafka never logs in again by itself.
        """
        try:
            return await super().send(node_id, request, group=group)
        except errors.KafkaConnectionError as error:
            is_hang_up = isinstance(error.__cause__, EOFError | ConnectionError)
            if not (is_hang_up and self._security_protocol.startswith("SASL")):
                raise
        return await super().send(node_id, request, group=group)

    async def view_of(self, node: int, topics: Collection[str] | None) -> ClusterView | None:
        try:
            response = await self.send(node, MetadataRequest(topics))
        except errors.KafkaError:
            return None
        return ClusterView(response) if response.brokers else None

    async def latest_view(self, topics: Collection[str] | None) -> ClusterView:
        nodes = [broker.nodeId for broker in self.cluster.brokers()]
        random.shuffle(nodes)
        for start in range(0, len(nodes), _BROKERS_ASKED):
            if views := await self._views(nodes[start : start + _BROKERS_ASKED], topics):
                return max(views, key=lambda view: view.recency)
        raise errors.KafkaConnectionError("no broker answers")

    async def _views(self, nodes: list[int], topics: Collection[str] | None) -> list[ClusterView]:
        asked = [asyncio.create_task(self.view_of(node, topics)) for node in nodes]
        try:
            for answer in asyncio.as_completed(asked):
                if await answer:
                    await asyncio.wait(asked, timeout=_STRAGGLER_SECONDS)
                    break
            return [view for each in asked if each.done() and (view := each.result())]
        finally:
            for each in asked:
                each.cancel()

    async def _metadata_update(self, cluster_metadata: Any, topics: Collection[str] | None) -> bool:
        try:
            view = await self.latest_view(topics)
        except errors.KafkaConnectionError as error:
            report_outage(str(error))
            await asyncio.sleep(_OUTAGE_PAUSE_SECONDS)  # or its callers would ask without a break
            return False
        report_answer()
        cluster_metadata.update_metadata(view.response)
        return True

    async def _get_conn(self, node_id: int, *, group: int = 0, no_hint: bool = False) -> Any:
        if (known := self._conns.get((node_id, group))) and known.connected():
            if not known._writer.is_closing():
                return known
            known.close(CloseReason.CONNECTION_BROKEN)  # it was reset, and has not been told yet
        try:
            async with self._connecting[node_id, group]:
                return await super()._get_conn(node_id, group=group, no_hint=no_hint)
        except RuntimeError as error:
            if not _is_hang_up(error):
                raise
            return None


def _is_hang_up(error: RuntimeError) -> bool:
    """Recognise uvloop's error for a write to a connection that was just reset."""
    return "the handler is closed" in str(error)
