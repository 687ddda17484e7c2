"""Reads experiments' records in a child process, so that no long read holds up the stages."""

import asyncio
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import count

import msgspec

from stream_alloc.errors import KafkaUnavailable, UserError
from stream_alloc.record.address import RecordAddress
from stream_alloc.record.framing import framed, next_frame
from stream_alloc.reporter.messages import Opening, Query, RecordQuery, Reply

CHILD_COMMAND = (sys.executable, "-P", "-m", "stream_alloc.reporter.child")
# It shares the cores with the stages, and its arrays are too small to gain from threads.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_SECONDS_TO_END = 3
_numbers = count()


class ProcessEnded(Exception):
    """The reading process ended before it answered. The next query starts another."""


class ChildProcess:
    """Answers one query at a time, about any number of records, and keeps each one's replay.

    It starts at the first query, and ends when its last record is closed.
    """

    def __init__(self) -> None:
        self._child: asyncio.subprocess.Process | None = None
        self._turn = asyncio.Lock()
        self._open: set[int] = set()
        self._closed: list[int] = []
        self._exchange: asyncio.Task[Reply] | None = None  # the latest

    async def ask(self, number: int, opening: Opening, query: Query) -> Reply:
        """Wait for an answer. If this is cancelled once the child has the query, that goes on."""
        await self._turn.acquire()
        self._open.add(number)
        asked, self._closed = RecordQuery(number, opening, query, self._closed), []
        try:
            child = await self._started()
        except BaseException:
            self._turn.release()
            raise
        self._exchange = exchange = asyncio.create_task(_exchange(child, asked))
        exchange.add_done_callback(self._end_turn)
        return await asyncio.shield(exchange)

    async def close(self, number: int) -> None:
        if number in self._open:
            self._open.remove(number)
            self._closed.append(number)
        if not self._open and (child := self._child):
            self._child, exchange = None, self._exchange
            await _end(child)
            if exchange:
                await asyncio.wait([exchange])

    def _end_turn(self, exchange: asyncio.Task[Reply]) -> None:
        self._turn.release()
        if not exchange.cancelled():
            exchange.exception()  # so that asyncio does not log one that nobody waited for

    async def _started(self) -> asyncio.subprocess.Process:
        if self._child is None or self._child.returncode is not None:
            pipe = asyncio.subprocess.PIPE
            environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)}
            self._child = await asyncio.create_subprocess_exec(
                *CHILD_COMMAND, stdin=pipe, stdout=pipe, env=environment
            )
        return self._child


class ReadingProcess:
    """Reads one record in a child process, which keeps the replay until `close`.

    A process takes far more memory than a small experiment, so several may use a `shared` one.
    The record moves to its own once it `is_demanding`, or if the shared one ends while reading it.
    """

    def __init__(
        self,
        address: RecordAddress,
        shared: ChildProcess | None = None,
        is_demanding: Callable[[], bool] = lambda: False,
    ) -> None:
        definition = address.experiment.model_dump_json(exclude_unset=True)
        folder = str(address.folder) if address.folder else None
        self._opening = Opening(definition, address.broker, folder, address.secret)
        self._number, self._is_demanding = next(_numbers), is_demanding
        self._own = ChildProcess()
        self._process = shared or self._own
        self._asking = asyncio.Lock()  # so that no query is left waiting at a process it has left

    async def ask(self, query: Query) -> Reply:
        """Wait for the answer to one query. The child's `UserError` is raised here."""
        async with self._asking:
            if self._is_demanding():
                await self._move_out()
            try:
                reply = await self._process.ask(self._number, self._opening, query)
            except ProcessEnded:
                await self._move_out()
                raise
        if reply.error is not None:
            raise KafkaUnavailable(reply.error) if reply.is_outage else UserError(reply.error)
        return reply

    async def close(self) -> None:
        await self._process.close(self._number)

    async def _move_out(self) -> None:
        left, self._process = self._process, self._own
        if left is not self._own:
            await left.close(self._number)


async def _exchange(child: asyncio.subprocess.Process, asked: RecordQuery) -> Reply:
    assert child.stdin and child.stdout
    # uvloop raises `RuntimeError` at a pipe that has closed.
    with suppress(asyncio.IncompleteReadError, ConnectionError, RuntimeError):
        child.stdin.write(framed(asked))
        return msgspec.msgpack.decode(await next_frame(child.stdout), type=Reply)
    raise ProcessEnded(f"its process ended with code {await child.wait()}")


async def _end(child: asyncio.subprocess.Process) -> None:
    with suppress(ProcessLookupError):
        child.terminate()
        try:
            await asyncio.wait_for(child.wait(), _SECONDS_TO_END)
        except TimeoutError:
            child.kill()
            await child.wait()
