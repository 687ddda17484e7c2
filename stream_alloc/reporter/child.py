"""The program of a reading process. It answers its parent's queries until its input ends."""

import logging
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING

import msgspec

from stream_alloc.errors import KafkaUnavailable, UserError
from stream_alloc.experiment import Experiment
from stream_alloc.record.address import RecordAddress
from stream_alloc.record.framing import framed, read_frame
from stream_alloc.reporter.messages import Opening, Query, RecordQuery, Reply

if TYPE_CHECKING:
    from stream_alloc.reporter.reporter import Reporter

_NICENESS = 10  # so that the stages come first on a busy machine


class _Answerer:
    """Answers queries from one record, and keeps the reporter's replay between them."""

    def __init__(self, opening: Opening) -> None:
        experiment = Experiment.model_validate_json(opening.experiment)
        folder = Path(opening.folder) if opening.folder else None
        self._record = RecordAddress(experiment, opening.broker, folder, opening.secret).open()
        self._reporter: Reporter | None = None

    def answer(self, query: Query) -> Reply:
        try:
            if query.kind == "publication":
                return Reply(records=self._started_reporter().publication())
            return Reply(msgspec.json.encode(self._read(query)))
        except UserError as error:
            message = str(error).encode(errors="replace").decode()
            return Reply(error=message, is_outage=isinstance(error, KafkaUnavailable))

    def close(self) -> None:
        if self._reporter:
            self._reporter.close()

    def _read(self, query: Query) -> object:
        if query.kind == "status":
            return self._record.overview().statuses
        if query.kind == "rules":
            return self._started_reporter().due_events()
        return self._started_reporter().results(query.season, query.confidence)

    def _started_reporter(self) -> "Reporter":
        from stream_alloc.reporter.reporter import Reporter  # numpy is slow to load

        self._reporter = self._reporter or Reporter(self._record)
        return self._reporter


def _serve(queries: IO[bytes], replies: IO[bytes]) -> None:
    answerers: dict[int, _Answerer] = {}
    try:
        while message := read_frame(queries):
            asked = msgspec.msgpack.decode(message, type=RecordQuery)
            for number in answerers.keys() & asked.closed:
                answerers.pop(number).close()
            if asked.number not in answerers:
                answerers[asked.number] = _Answerer(asked.opening)
            replies.write(framed(answerers[asked.number].answer(asked.query)))
            replies.flush()
    finally:
        for answerer in answerers.values():
            answerer.close()


def main() -> None:
    os.nice(_NICENESS)
    logging.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends this
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that temporary files are removed
    with suppress(BrokenPipeError), open(os.dup(sys.stdout.fileno()), "wb") as replies:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a user's welfare function may print
        _serve(sys.stdin.buffer, replies)


if __name__ == "__main__":
    main()
