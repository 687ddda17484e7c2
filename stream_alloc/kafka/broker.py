"""An experiment's place on a Kafka cluster, and clients for it."""

import asyncio
import logging
import re
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, Self

from aiokafka import AIOKafkaClient, AIOKafkaProducer, TopicPartition
from aiokafka.conn import collect_hosts, create_conn
from aiokafka.errors import (
    KafkaConnectionError,
    KafkaError,
    SaslAuthenticationFailed,
    UnsupportedSaslMechanismError,
)

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.names import full_name
from stream_alloc.flow.output_buffer import Address
from stream_alloc.kafka.admin import Admin
from stream_alloc.kafka.cluster_client import ClusterClient
from stream_alloc.kafka.consumer import Consumer
from stream_alloc.kafka.metadata import MetadataRequest
from stream_alloc.kafka.oauth import TokenRefused
from stream_alloc.kafka.outage_log import OutageLog
from stream_alloc.kafka.probe import OffsetProbe
from stream_alloc.kafka.security import security_options

logger = logging.getLogger(__name__)

_CLIENT_ID = "stream-alloc"
_REQUEST_TIMEOUT_MS = 15_000
# A deposed leader gives a reader no error, so only newer metadata moves the reader on.
_METADATA_AGE_MS = 5000
_CLOSE_SECONDS = 3
_HOST_AND_PORT = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+)(:([1-9]\d{0,4}))?")


class Broker:
    """Names an experiment's topics, and makes the Kafka clients that reach them.

    Each client is an async context manager, and closes in bounded time even in an outage.
    """

    def __init__(self, address: str, name: str, client_id: str = _CLIENT_ID) -> None:
        """`name` includes the experiment's prefix. With the experiment at hand, use `of`."""
        servers = [server.strip().removeprefix("kafka://") for server in address.split(",")]
        for server in servers:
            match = _HOST_AND_PORT.fullmatch(server)
            if not match or int(match[3] or 0) > 65535:
                # The address is not quoted: someone may have put a password in it.
                raise UserError("the broker must be HOST:PORT, or several with commas between")
        self.address = ",".join(servers)
        self.name = name
        self.client_id = client_id
        self.outages = OutageLog(self.address)
        self.batch_bytes: dict[str, int] = {}  # by topic, once it has refused a larger batch
        self.scanned = 0  # records, which show that a long scan is making progress
        self._security = security_options()
        self._options = {
            "bootstrap_servers": servers,
            "client_id": client_id,
            "request_timeout_ms": _REQUEST_TIMEOUT_MS,
            "metadata_max_age_ms": _METADATA_AGE_MS,
            **self._security,
        }

    @classmethod
    def of(cls, address: str, experiment: Experiment, client_id: str = _CLIENT_ID) -> Self:
        return cls(address, full_name(experiment), client_id)

    def topic(self, suffix: str) -> str:
        """Name one of the experiment's topics, or the consumer group of one of its stages."""
        return f"{self.name}.{suffix}"

    def partition(self, address: Address) -> TopicPartition:
        return TopicPartition(self.topic(address.topic), address.partition)

    def address_of(self, partition: TopicPartition) -> Address:
        return Address(partition.topic[len(self.name) + 1 :], partition.partition)

    def describe(self, address: Address) -> str:
        return f"{self.topic(address.topic)} partition {address.partition}"

    def consumer(self, **options: Any) -> AbstractAsyncContextManager[Consumer]:
        """Make a consumer that reads only committed records, and never commits or skips itself."""
        defaults = {
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "isolation_level": "read_committed",
            "fetch_max_wait_ms": 200,
        }
        consumer = Consumer(self._options, defaults | options)
        ClusterClient.take_over(consumer._client)
        return self._running(consumer, consumer.start, consumer.stop)

    def producer(self, **options: Any) -> AbstractAsyncContextManager[AIOKafkaProducer]:
        defaults = {"acks": "all"}
        producer = AIOKafkaProducer(**self._options | defaults | options)
        ClusterClient.take_over(producer.client)
        return self._running(producer, producer.start, producer.stop)

    def admin(self) -> AbstractAsyncContextManager[Admin]:
        admin = Admin(**self._options)
        ClusterClient.take_over(admin._client)
        return self._running(admin, admin.start, admin.close)

    def probe(self) -> AbstractAsyncContextManager[OffsetProbe]:
        client = ClusterClient.take_over(AIOKafkaClient(**self._options))
        return self._running(OffsetProbe(client), client.bootstrap, client.close)

    @asynccontextmanager
    async def _running(
        self,
        client: Any,
        start: Callable[[], Awaitable[None]],
        close: Callable[[], Awaitable[None]],
    ) -> AsyncIterator[Any]:
        try:
            try:
                await start()
            except KafkaConnectionError:
                await self._explain_refusal()
                raise
            yield client
        finally:
            # Not cancelled at the time-out: it goes on to release its sockets.
            await asyncio.wait([asyncio.create_task(_quietly(close))], timeout=_CLOSE_SECONDS)

    async def _explain_refusal(self) -> None:
        """Raise for a bad password or certificate, which aiokafka reports as an outage."""
        if self._security["security_protocol"] == "PLAINTEXT":
            return
        try:
            if tokens := self._security.get("sasl_oauth_token_provider"):
                await tokens.token()
        except TokenRefused as error:  # any other failure is an outage, and names its cause
            raise UserError(str(error)) from None
        try:
            # Twice, since a broker that is stopping also hangs up.
            if await self._hangs_up() and await self._hangs_up() and tokens:
                raise UserError("Kafka refused the token: check its issuer, audience and scope")
        except ssl.SSLCertVerificationError as error:
            raise UserError(f"Kafka's certificate is not trusted: {error.verify_message}") from None
        except (SaslAuthenticationFailed, UnsupportedSaslMechanismError):
            login = "token" if tokens else "user name, password"
            raise UserError(f"Kafka refused the SASL {login} or mechanism") from None
        except (OSError, KafkaError):
            return

    async def _hangs_up(self) -> bool:
        """Say whether the broker hangs up after a login, which is how it refuses a token.

        aiokafka takes that refusal for a welcome, so only later requests tell.
        """
        host, port, _ = collect_hosts(self.address)[0]
        connection = await create_conn(host, port, request_timeout_ms=3000, **self._security)
        try:
            for _ in range(2):  # the first gets an empty answer
                await connection.send(MetadataRequest([]))
        except KafkaConnectionError:
            return True
        finally:
            connection.close()
        return False


async def _quietly(close: Callable[[], Awaitable[None]]) -> None:
    try:
        await close()
    except Exception as error:
        logger.debug("a Kafka client did not close cleanly: %r", error)
