"""Reads an experiment's record in a child process, so that no long read holds up the stages."""

import asyncio
import os
import sys
from contextlib import suppress

import msgspec

from stream_alloc.errors import KafkaUnavailable, UserError
from stream_alloc.record.address import RecordAddress
from stream_alloc.record.framing import framed, next_frame
from stream_alloc.reporter.messages import Opening, Query, Reply

CHILD_COMMAND = (sys.executable, "-P", "-m", "stream_alloc.reporter.child")
# It shares the cores with the stages, and its arrays are too small to gain from threads.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_SECONDS_TO_END = 3


class ProcessEnded(Exception):
    """The reading process ended before it answered. The next query starts another."""


class ReadingProcess:
    """Starts the child at the first query, and keeps it, with its replay, until `close`."""

    def __init__(self, address: RecordAddress) -> None:
        self._address = address
        self._child: asyncio.subprocess.Process | None = None
        self._turn = asyncio.Lock()

    async def ask(self, query: Query) -> Reply:
        """Wait for the answer to one query. The child's `UserError` is raised here."""
        async with self._turn:
            try:
                reply = await self._exchange(query)
            except BaseException:  # a reply may be on its way, and would answer the wrong query
                await self.close()
                raise
        if reply.error is not None:
            raise KafkaUnavailable(reply.error) if reply.is_outage else UserError(reply.error)
        return reply

    async def close(self) -> None:
        child, self._child = self._child, None
        if child is None:
            return
        with suppress(ProcessLookupError):
            child.terminate()
            try:
                await asyncio.wait_for(child.communicate(), _SECONDS_TO_END)
            except TimeoutError:
                child.kill()
                await child.wait()

    async def _exchange(self, query: Query) -> Reply:
        if self._child is None or self._child.returncode is not None:
            await self._start()
        child = self._child
        assert child and child.stdin and child.stdout
        try:
            child.stdin.write(framed(query))
            return msgspec.msgpack.decode(await next_frame(child.stdout), type=Reply)
        except (asyncio.IncompleteReadError, ConnectionError):
            raise ProcessEnded(f"its process ended with code {await child.wait()}") from None

    async def _start(self) -> None:
        address, pipe = self._address, asyncio.subprocess.PIPE
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)}
        self._child = await asyncio.create_subprocess_exec(
            *CHILD_COMMAND, stdin=pipe, stdout=pipe, env=environment
        )
        definition = address.experiment.model_dump_json(exclude_unset=True)
        folder = str(address.folder) if address.folder else None
        assert self._child.stdin
        self._child.stdin.write(framed(Opening(definition, address.broker, folder, address.secret)))
