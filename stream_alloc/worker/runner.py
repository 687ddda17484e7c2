"""One stage as a member of its consumer group."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from aiokafka import ConsumerRebalanceListener, TopicPartition

from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal
from stream_alloc.flow.commit import Progress, Task, advance
from stream_alloc.flow.output_buffer import Address, OutputBuffer
from stream_alloc.flow.stage import StageConfig
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.consumer import Fetch
from stream_alloc.kafka.groups import member_name
from stream_alloc.kafka.jobs import until_one_ends as until_one_ends
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import LONGEST_PAUSE, retry_with_backoff
from stream_alloc.log.kafka_log import read_log
from stream_alloc.worker.committer import Committer
from stream_alloc.worker.counters import Counters
from stream_alloc.worker.traces import TraceCopier

logger = logging.getLogger(__name__)
T = TypeVar("T", bound=Task)

_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_TURNS = 4  # a save holds up every stage, so only some tasks are saved at a time
_POLL_MS = 200
_NEVER_MS = 2**31 - 1  # a wide event keeps a stage from polling, and stalls have their own check
_FETCH_BYTES = 256 * 1024


@dataclass(frozen=True)
class RunnerContext:
    """What a worker's three runners share."""

    broker: Broker
    config: StageConfig
    manifest: Manifest
    counters: Counters
    session_timeout: float
    may_adopt: bool  # the partitions that are added to the input topics
    has_feeds: bool
    traces: TraceCopier | None


class Failure(NamedTuple):
    """A run of sessions that have each ended in an error."""

    since: float
    latest: Exception


class Runner(ABC, Generic[T]):
    """Keeps one stage's tasks working, through rebalances and outages.

    There is one way to recover from anything: end the session, and load the tasks again.
    """

    def __init__(self, context: RunnerContext, name: str, topics: tuple[str, ...]) -> None:
        self.name = name
        self.topics = topics
        self.tasks: dict[Address, T] = {}
        self.last_alive = time.monotonic()
        self.progress = 0  # rises with each piece of work, even one that moves no offset
        self.failure: Failure | None = None  # until work has been saved again
        self.stopping = False
        self._context = context
        self._broker = context.broker
        self._lock = asyncio.Lock()  # held while a round is unpublished
        self._to_open: Collection[TopicPartition] | None = None
        self._is_open = False
        self._sessions = 0
        self._next_checkpoint, self._turn = 0.0, 0
        self._has_worked = False
        self._committer: Committer
        self._consumer: Any = None
        self._producer: Any = None

    @property
    def is_ready(self) -> bool:
        return self._is_open

    @property
    def held(self) -> int:
        """Records that were read, and wait behind a control event."""
        return 0

    @property
    def _has_work(self) -> bool:
        return any(task.has_work for task in self.tasks.values())

    async def run(self) -> None:
        await retry_with_backoff(f"the {self.name}", self._attempt)

    async def publish(self, buffer: OutputBuffer) -> None:
        await publish(self._producer, self._broker, buffer.records)
        self._context.counters.record(buffer)

    async def commit(self, progress: Mapping[Address, Progress]) -> None:
        await self._committer.begin(progress)

    async def revoke(self) -> None:
        self._is_open, self._to_open = False, None  # long work gives way
        async with self._lock:
            try:
                await self._round(is_last=True)
                await self._committer.finish()
            finally:
                self._drop_tasks()

    def assign(self, partitions: Collection[TopicPartition]) -> None:
        """Note the partitions that the group gives. Nothing is fetched until `_reopen`."""
        for partition in partitions:
            self._consumer.seek(partition, 0)
        self._consumer.pause(*partitions)
        self._to_open = partitions

    async def _attempt(self) -> None:
        try:
            await self._session()
        except Exception as error:
            self.failure = Failure(self.failure.since if self.failure else time.monotonic(), error)
            raise

    async def _session(self) -> None:
        if self.stopping:
            return
        context = self._context
        self.last_alive = time.monotonic()
        self._sessions += 1
        if self._sessions > 1:
            await self._check_log()
        async with AsyncExitStack() as stack:
            stack.callback(self._excuse_pause)
            await self._connect(stack)
            self._producer = await stack.enter_async_context(self._broker.producer())
            self._consumer = await stack.enter_async_context(
                self._broker.consumer(
                    client_id=member_name(self._broker.client_id),
                    group_id=self._broker.topic(self.name),
                    session_timeout_ms=round(context.session_timeout * 1000),
                    # Heartbeats are also how a member hears of a rebalance.
                    heartbeat_interval_ms=min(1000, round(context.session_timeout * 250)),
                    rebalance_timeout_ms=round(context.session_timeout * 1000),
                    max_poll_interval_ms=_NEVER_MS,
                    max_partition_fetch_bytes=_FETCH_BYTES,
                )
            )
            self._committer, listener = (
                Committer(self._broker, self._consumer),
                _RebalanceListener(self),
            )
            stack.push_async_callback(self._committer.reset)
            stack.callback(self._drop_tasks)
            stack.callback(listener.detach)
            names = [self._broker.topic(topic) for topic in self.topics]
            self._consumer.subscribe(names, listener=listener)
            await self._serve()

    async def _serve(self) -> None:
        while not self.stopping:
            if self._to_open is not None:
                await self._reopen()
            await self._handle(await self._consumer.getmany(timeout_ms=_POLL_MS))
        await self.revoke()

    async def _handle(self, fetched: Fetch) -> None:
        await self._feed(fetched)
        async with self._lock:
            await self._work()

    async def _work(self) -> None:
        """Run rounds until no task has work. Call it with the lock held."""
        await self._round()
        while self._is_open and not self.stopping and self._has_work:
            await asyncio.sleep(0)  # a silent replay awaits nothing else, and heartbeats must go on
            await self._round()

    async def _round(self, *, is_last: bool = False) -> None:
        self.last_alive = time.monotonic()
        try:
            await self._before_round()
            buffer = OutputBuffer(self._context.config.partitions)
            if self._has_work:
                self._note_progress()
                self._has_worked = True
            checkpoint = self.tasks if is_last else self._due_tasks()
            await advance(self.tasks, buffer, self, checkpoint=checkpoint)
            if checkpoint and self._has_worked:
                self.failure = None
        except BaseException:
            # They may be ahead of what was published, so no later checkpoint may see them.
            self._drop_tasks()
            raise

    def _due_tasks(self) -> Collection[Address]:
        if time.monotonic() < self._next_checkpoint:
            return ()
        self._next_checkpoint = time.monotonic() + _CHECKPOINT_SECONDS / _CHECKPOINT_TURNS
        if self.failure:  # it is over only once all have been saved
            return self.tasks
        self._turn = (self._turn + 1) % _CHECKPOINT_TURNS
        return list(self.tasks)[self._turn :: _CHECKPOINT_TURNS]

    async def _reopen(self) -> None:
        """Load the tasks of the partitions that a rebalance has assigned.

        It runs without the lock. A member that kept a rebalance waiting would be dropped from the
        group, and would start the next one by joining again.
        """
        partitions = self._to_open
        if partitions is None:
            return
        wanted = sorted(filter(self._runs, map(self._broker.address_of, partitions)))
        await self._committer.reset()
        opened = await self._open(wanted) if wanted else {}
        if self._to_open is not partitions:  # there was another rebalance meanwhile
            return
        for address, task in opened.items():
            self.tasks[address] = task
            self._consumer.seek(self._broker.partition(address), task.offset)
        self._consumer.resume(*map(self._broker.partition, opened))
        self._to_open, self._is_open, self._next_checkpoint = None, True, 0.0
        logger.info("the %s runs %s", self.name, [f"{t}/{p}" for t, p in wanted] or "no partition")

    async def _check_log(self) -> None:
        config = self._context.config
        found = await read_log(self._broker, config.experiment, None)
        if found != self._context.manifest:
            raise Refusal("the log was recreated while this worker ran")

    def _note_progress(self) -> None:
        self.progress += 1
        self.last_alive = time.monotonic()

    def _excuse_pause(self) -> None:
        """Keep the back-off between sessions from being taken for a stall."""
        self.last_alive = time.monotonic() + LONGEST_PAUSE

    def _drop_tasks(self) -> None:
        self.tasks, self._to_open, self._is_open, self._has_worked = {}, None, False, False

    async def _before_round(self) -> None:
        return

    @abstractmethod
    def _runs(self, address: Address) -> bool:
        """Say whether the stage has a use for this partition of its topics."""

    @abstractmethod
    async def _connect(self, stack: AsyncExitStack) -> None:
        """Make ready whatever else a session needs, before it joins the group."""

    @abstractmethod
    async def _open(self, wanted: list[Address]) -> dict[Address, T]:
        """Load each task from its last checkpoint."""

    @abstractmethod
    async def _feed(self, fetched: Fetch) -> None:
        """Hand out the records. It must not yield, or a rebalance could swap the tasks."""


class _RebalanceListener(ConsumerRebalanceListener):  # type: ignore[misc]
    """Passes a consumer's rebalances on to its runner."""

    def __init__(self, runner: Runner[Any]) -> None:
        self._runner: Runner[Any] | None = runner
        self._revoking: asyncio.Task[None] | None = None

    def detach(self) -> None:
        """Stop listening, since a consumer can finish a rebalance as it closes."""
        self._runner = None
        if self._revoking:  # it holds the lock, and a closing consumer can retry a commit for ever
            self._revoking.cancel()

    async def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        if self._runner:
            self._revoking = asyncio.create_task(self._runner.revoke())
            # As in aiokafka, its failure does not stop the rebalance. The tasks have been dropped.
            await asyncio.gather(self._revoking, return_exceptions=True)

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        if self._runner:
            self._runner.assign(assigned)
