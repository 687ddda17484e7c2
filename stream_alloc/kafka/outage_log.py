"""A few log lines for an outage, in place of aiokafka's one for each failed attempt."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger(__name__)

REMINDER_SECONDS = 60
_LIBRARY_LOGGERS = (
    "aiokafka",
    "aiokafka.cluster",
    "aiokafka.conn",
    "aiokafka.consumer.fetcher",
    "aiokafka.producer.sender",
)


class OutageLog:
    """Logs when an outage begins and ends, once for all the connections to one cluster."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._warned_at = -math.inf
        self._is_out = False

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Take over aiokafka's warnings, for this task and those that it starts.

        A program's own use of aiokafka logs as ever.
        """
        for name in _LIBRARY_LOGGERS:
            logging.getLogger(name).addFilter(_is_wanted)
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def outage(self, cause: str) -> None:
        if time.monotonic() - self._warned_at >= REMINDER_SECONDS:
            self._warned_at, self._is_out = time.monotonic(), True
            logger.warning("waiting for an outage of Kafka at %s to pass: %s", self._address, cause)

    def answer(self) -> None:
        if self._is_out:
            self._is_out = False
            logger.info("Kafka at %s is answering again", self._address)


_current: ContextVar[OutageLog | None] = ContextVar("outage_log", default=None)


def report_outage(cause: str) -> bool:
    """Tell the log in use of an outage, and say whether there was one to tell."""
    if log := _current.get():
        log.outage(cause)
    return log is not None


def report_answer() -> None:
    if log := _current.get():
        log.answer()


def _is_wanted(record: logging.LogRecord) -> bool:
    return record.levelno < logging.WARNING or bool(record.exc_info) or not _current.get()
