"""Times what the stages are waiting for, and names it in the log once the wait is long."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from stream_alloc.flow.output_buffer import Address

logger = logging.getLogger(__name__)

LONG_SECONDS = 5.0
_LOOK_SECONDS = 1.0
_REMINDER_SECONDS = 300.0


class Wait(NamedTuple):
    """A partition that a stage is waiting for."""

    stage: str
    address: Address
    offset: int  # of the transaction or the control event, which tells one wait from the next
    holds_arrivals: bool  # or else only the events of that partition wait
    cause: str


class Waits:
    """Looks at the stages' waits every second. `long` has the seconds of each that has lasted."""

    def __init__(self) -> None:
        self.long: dict[Wait, float] = {}
        self._since: dict[Wait, float] = {}
        self._logged_at: dict[str, float] = {}  # by cause

    async def run(self, sources: Sequence[Callable[[], Iterable[Wait]]]) -> None:
        while True:
            self._look([wait for source in sources for wait in source()], time.monotonic())
            await asyncio.sleep(_LOOK_SECONDS)

    def _look(self, waits: list[Wait], now: float) -> None:
        self._since = {wait: self._since.get(wait, now) for wait in waits}
        self.long = {w: now - at for w, at in self._since.items() if now - at >= LONG_SECONDS}
        self._logged_at = {
            cause: at for cause, at in self._logged_at.items() if now - at < _REMINDER_SECONDS
        }
        for wait, seconds in self.long.items():
            if wait.cause not in self._logged_at:
                self._logged_at[wait.cause] = now
                level = logging.WARNING if wait.holds_arrivals else logging.INFO
                logger.log(level, "the %s has waited %d s for %s", wait.stage, seconds, wait.cause)
