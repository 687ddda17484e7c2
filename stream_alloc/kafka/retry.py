"""Which failures pass and are waited out, and how the others are put to the user."""

import asyncio
import logging
import math
import random
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from aiokafka import errors

from stream_alloc.errors import KafkaUnavailable, Refusal, UserError
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.outage_log import REMINDER_SECONDS, report_outage
from stream_alloc.stores import StoreUnavailable

T = TypeVar("T")
logger = logging.getLogger(__name__)

_FIRST_PAUSE, LONGEST_PAUSE = 0.2, 5.0
_DENIED = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
)
_TOO_FEW_COPIES = (errors.NotEnoughReplicasError, errors.NotEnoughReplicasAfterAppendError)
_PASSING = (
    StoreUnavailable,
    ConnectionError,
    TimeoutError,
    errors.KafkaTimeoutError,
    errors.KafkaUnavailableError,
)


def is_outage(error: BaseException) -> bool:
    return isinstance(error, _PASSING) or (isinstance(error, errors.KafkaError) and error.retriable)


def cause_of(error: BaseException) -> str:
    if isinstance(error, _TOO_FEW_COPIES):
        return (
            "Kafka refuses writes while a topic has fewer copies in sync than its "
            "min.insync.replicas: bring a broker back, or give the topic more copies"
        )
    return str(error) or type(error).__name__


@contextmanager
def lasting_errors() -> Iterator[None]:
    """Name the Kafka errors that waiting will not mend."""
    try:
        yield
    except _DENIED as error:
        raise UserError(f"Kafka denied access: {error}") from None
    except errors.OffsetOutOfRangeError as error:
        places = ", ".join(
            f"offset {offset} of {partition.topic} partition {partition.partition}"
            for partition, offset in error.args[0].items()
        )
        raise Refusal(f"{places} is gone: the topic was truncated or recreated") from None


@contextmanager
def user_errors(broker: Broker) -> Iterator[None]:
    """Turn an outage into a `UserError`, for commands, which do not wait it out."""
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # the one message below says it all
    try:
        with lasting_errors():
            yield
    except Exception as error:
        if not is_outage(error):
            raise
        is_ours = type(error) in (ConnectionError, TimeoutError) and error.args  # it names a cause
        if is_ours or isinstance(error, _TOO_FEW_COPIES):
            raise KafkaUnavailable(cause_of(error)) from None
        if isinstance(error, errors.BrokerResponseError):
            raise KafkaUnavailable(
                f"Kafka at {broker.address} cannot serve this for now ({type(error).__name__}): "
                "a broker may be down, or an election under way"
            ) from None
        raise KafkaUnavailable(
            f"Kafka at {broker.address} is not answering ({type(error).__name__}): "
            "check the address, and the TLS and SASL settings"
        ) from None


async def retry_with_backoff(what: str, attempt: Callable[[], Awaitable[T]]) -> T:
    """Try until there is no outage, with back-off."""
    pause, logged_at = _FIRST_PAUSE, -math.inf
    while True:
        began = time.monotonic()
        try:
            with lasting_errors():
                return await attempt()
        except Exception as error:
            if not is_outage(error):
                raise
            if time.monotonic() - began > 60:
                pause = _FIRST_PAUSE
            cause, now = cause_of(error), time.monotonic()
            is_due = pause < LONGEST_PAUSE or now - logged_at >= REMINDER_SECONDS
            if is_due and not report_outage(cause):
                logged_at = now
                logger.warning("%s is waiting %.1f s for an outage to pass: %s", what, pause, cause)
        await asyncio.sleep(pause * random.uniform(0.8, 1.2))
        pause = min(2 * pause, LONGEST_PAUSE)
