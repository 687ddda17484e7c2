"""Reads that go through a whole log. They run in child processes, so that enrolment goes on."""

from collections import Counter

from stream_alloc.errors import KafkaUnavailable, UserError
from stream_alloc.http.backend import Problem
from stream_alloc.record.address import RecordAddress
from stream_alloc.reporter.messages import Query
from stream_alloc.reporter.process import ProcessEnded, ReadingProcess


class Reader:
    """Runs one process for each kind of query, and limits how many queries may wait for it."""

    def __init__(self, address: RecordAddress, most_waiting: int) -> None:
        self._most_waiting = most_waiting
        self._processes = {kind: ReadingProcess(address) for kind in ("status", "assignment")}
        # This one is kept, so that each answer replays only what is new.
        self.reporter = self._processes["results"] = ReadingProcess(address)
        self._waiting: Counter[str] = Counter()

    async def ask(self, query: Query) -> bytes:
        """Wait for the answer, which is JSON."""
        kind = query.kind
        if self._waiting[kind] >= self._most_waiting:
            raise Problem(429, f"{self._most_waiting} requests of this kind are waiting already")
        self._waiting[kind] += 1
        try:
            return await self._run(query)
        finally:
            self._waiting[kind] -= 1
            if not self._waiting[kind] and self._processes[kind] is not self.reporter:
                await self._processes[kind].close()

    async def aclose(self) -> None:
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
