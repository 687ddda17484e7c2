"""Reads that go through a whole log. They run in child processes, so that enrolment goes on."""

import asyncio
from collections import Counter

from stream_alloc.errors import KafkaUnavailable, UserError
from stream_alloc.http.backend import Problem
from stream_alloc.record.address import RecordAddress
from stream_alloc.reporter.messages import Query
from stream_alloc.reporter.process import ProcessEnded, ReadingProcess


class Reader:
    """Runs one process for each kind of query, and limits how many queries may wait for it.

    A query whose request is dropped gives up its place. If it has begun, and no other waits, its
    process is ended. Only the `reporter`'s is spared, since the guardrails need its replay.
    """

    def __init__(
        self, address: RecordAddress, most_waiting: int, reporter: ReadingProcess | None = None
    ) -> None:
        self._most_waiting, self._reporter = most_waiting, reporter
        self._processes = {
            "status": ReadingProcess(address),
            "results": reporter or ReadingProcess(address),
        }
        self._waiting: Counter[str] = Counter()
        self._is_closed = False

    async def ask(self, query: Query) -> bytes:
        """Wait for the answer, which is JSON."""
        kind, process = query.kind, self._processes[query.kind]
        if self._is_closed:
            raise Problem(503, "the experiment is stopping")
        if self._waiting[kind] >= self._most_waiting:
            raise Problem(429, f"{self._most_waiting} requests of this kind are waiting already")
        self._waiting[kind] += 1
        is_kept = kind == "results"  # so that the next answer replays only what is new
        try:
            return await self._run(query)
        except asyncio.CancelledError:
            is_kept = process is self._reporter
            raise
        finally:
            self._waiting[kind] -= 1
            if self._is_closed or not (is_kept or self._waiting[kind]):
                await process.close()

    async def aclose(self) -> None:
        self._is_closed = True
        for process in self._processes.values():
            await process.close()

    async def _run(self, query: Query) -> bytes:
        try:
            return (await self._processes[query.kind].ask(query)).body
        except ProcessEnded as error:
            raise Problem(503, f"the log could not be read, since {error}") from None
        except KafkaUnavailable as error:
            raise Problem(503, str(error)) from None
        except UserError as error:
            raise Problem(409, str(error)) from None
