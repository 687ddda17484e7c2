"""Reads that go through a whole log. Each has a process of its own, so that enrolment goes on."""

import asyncio
import logging
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec

from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.http.backend import Problem
from stream_alloc.kafka.retry import is_outage
from stream_alloc.log.sources import LogSource

_REFUSED, _UNAVAILABLE = 2, 75  # exit codes


class Question(msgspec.Struct):
    kind: Literal["status", "results", "assignment"]
    season: int | None = None
    confidence: float = 0.95
    subject: str = ""


class _Request(msgspec.Struct):
    question: Question
    experiment: str
    broker: str
    state: str | None
    secret: str | None


class Reader:
    """It runs one process at a time for each kind of question."""

    def __init__(self, source: LogSource, most_waiting: int) -> None:
        self._source, self._most_waiting = source, most_waiting
        self._turns: dict[str, asyncio.Lock] = {}
        self._waiting: dict[str, int] = {}

    async def ask(self, question: Question) -> bytes:
        """The answer, as JSON."""
        kind = question.kind
        if self._waiting.setdefault(kind, 0) >= self._most_waiting:
            raise Problem(429, f"{self._most_waiting} requests of this kind are waiting already")
        self._waiting[kind] += 1
        try:
            async with self._turns.setdefault(kind, asyncio.Lock()):
                return await self._run(question)
        finally:
            self._waiting[kind] -= 1

    async def _run(self, question: Question) -> bytes:
        source, pipe = self._source, asyncio.subprocess.PIPE
        definition = source.experiment.model_dump_json(exclude_unset=True)
        state = str(source.state) if source.state else None
        request = _Request(question, definition, source.broker, state, source.secret)
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__),
            stdin=pipe,
            stdout=pipe,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        try:
            answer, _ = await process.communicate(msgspec.json.encode(request))
        finally:
            with suppress(ProcessLookupError):
                if process.returncode is None:
                    process.terminate()
        if process.returncode in (_REFUSED, _UNAVAILABLE):
            raise Problem(409 if process.returncode == _REFUSED else 503, answer.decode())
        if process.returncode:
            raise RuntimeError(f"the reader ended with code {process.returncode}")
        return answer


def _answer(source: LogSource, question: Question) -> object:
    if question.kind == "status":
        with source.reader() as log:
            return source.standing(log, now=False).statuses
    if question.kind == "assignment":
        return source.published_assignment(question.subject)
    from stream_alloc.analysis.results import check_confidence, results_of

    check_confidence(question.confidence)
    with source.record() as record:
        return results_of(record, question.season, question.confidence)


def _main() -> None:
    os.nice(10)
    logging.disable()
    for each in (signal.SIGTERM, signal.SIGINT):  # so that temporary files are removed
        signal.signal(each, lambda *_: sys.exit(_UNAVAILABLE))
    request = msgspec.json.decode(sys.stdin.buffer.read(), type=_Request)
    experiment = Experiment.model_validate_json(request.experiment)
    state = Path(request.state) if request.state else None
    try:
        found = _answer(
            LogSource(experiment, request.broker, state, request.secret), request.question
        )
    except UserError as error:
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        sys.exit(_UNAVAILABLE if error.__context__ and is_outage(error.__context__) else _REFUSED)
    sys.stdout.buffer.write(msgspec.json.encode(found))


if __name__ == "__main__":
    _main()
