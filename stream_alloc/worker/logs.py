"""Logs as JSON Lines on standard error."""

import json
import logging
from datetime import UTC, datetime


class _JsonFormatter(logging.Formatter):
    """Writes each log record as one JSON object."""

    def __init__(self, context: dict[str, str]) -> None:
        super().__init__()
        self._context = context

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            **self._context,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def log_as_json(**context: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter(context))
    # The libraries' own lines can quote a request, and flood the log in an outage.
    logging.basicConfig(handlers=[handler], level=logging.CRITICAL, force=True)
    logging.getLogger("stream_alloc").setLevel(logging.INFO)
    logging.getLogger("stream_alloc.worker.host").setLevel(logging.CRITICAL)
