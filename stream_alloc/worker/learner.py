"""The learner of `pooled` allocation, as a service. It reads topics, and sends control events."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from importlib import import_module

import msgspec
from aiokafka import ConsumerRecord

from stream_alloc.experiment import Experiment
from stream_alloc.flow.output_buffer import CONTROL, OutputRecord
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import retry_with_backoff
from stream_alloc.kafka.tail import Tail
from stream_alloc.worker.runner import until_one_ends

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 0.05
_IDLE_SECONDS = 0.5
_RETRY_SECONDS = 30


async def run_learner(broker: Broker, first: Experiment, is_wanted: Callable[[], bool]) -> None:
    """Learn while `is_wanted`. No failure here stops the stages: the last model stays in force."""
    while True:
        while not is_wanted():
            await asyncio.sleep(_IDLE_SECONDS)
        try:
            logger.info("the learner has begun")
            await _learn(broker, first, is_wanted)
            logger.info("the learner has moved, with the allocator's first partition")
        except Exception:
            logger.exception("the learner failed, and begins again in %d seconds", _RETRY_SECONDS)
            await asyncio.sleep(_RETRY_SECONDS)


async def _learn(broker: Broker, first: Experiment, is_wanted: Callable[[], bool]) -> None:
    await asyncio.to_thread(import_module, "stream_alloc.learning.follower")  # it is slow to load
    from stream_alloc.learning.follower import Follower

    follower = Follower(first)

    def note(suffix: str, record: ConsumerRecord) -> None:
        try:
            follower.see(msgspec.json.decode(record.value or b""))
        except (msgspec.DecodeError, ArithmeticError, LookupError, TypeError, ValueError):
            logger.warning("the learner passed over %s offset %d", record.topic, record.offset)

    async def send(event: bytes) -> None:
        async with broker.producer(request_timeout_ms=5000) as producer:
            await publish(producer, broker, {CONTROL: [OutputRecord(None, event)]})

    async def fit_when_due() -> None:
        while is_wanted():
            await asyncio.sleep(_LOOK_SECONDS)
            if not tail.has_read_history:
                follower.release()
            elif (fit := follower.next_fit()) and (event := await asyncio.to_thread(fit)):
                await retry_with_backoff("the learner", partial(send, event))

    tail = Tail(broker, {"decisions": None, "status": None}, note)
    await until_one_ends(tail.run(), fit_when_due())
