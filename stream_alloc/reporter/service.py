"""Has the results published whenever they may have changed, beside a worker or under `serve`."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from stream_alloc.analysis.published import KeyedRecord
from stream_alloc.errors import UserError
from stream_alloc.reporter.messages import Query
from stream_alloc.reporter.process import ProcessEnded, ReadingProcess

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2
_START_SECONDS = 1.0  # a process that is about to end, or to lose its partitions, starts no child
_POLL_SECONDS = 5.0  # a correction or an exclusion changes the results with no control event
_REST = 2  # after a round it rests this many times as long as that took, up to the limit below
_LONGEST_REST_SECONDS = 30.0
_LONGEST_RETRY_SECONDS = 30.0
_HANDOVER_SECONDS = 60.0  # a rebalance often gives the partition back, so the replay is kept


class ReporterService:
    """Asks a reading process for each publication, and hands that to `publish`.

    `controls` gives the number of control events so far, or None while another worker reports.
    No failure here stops the stages.
    """

    def __init__(
        self,
        process: ReadingProcess,
        controls: Callable[[], int | None],
        publish: Callable[[list[KeyedRecord]], Awaitable[None]],
        prepare: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """Set it up. `prepare` comes first, and raises `UserError` if nothing can be published."""
        self._process, self._controls = process, controls
        self._publish, self._prepare = publish, prepare
        self._unpublished: list[KeyedRecord] = []
        self._up_to_date_at = time.monotonic()
        self._trouble: str | None = None

    def age(self) -> float | None:
        """Seconds since the published results were last known to be up to date, if it reports."""
        return None if self._controls() is None else time.monotonic() - self._up_to_date_at

    async def run(self) -> None:
        pause = _START_SECONDS
        try:
            while True:
                await self._wait_for_duty()
                await asyncio.sleep(pause)
                since = self._up_to_date_at
                try:
                    await self._report()
                except Exception as error:
                    self._say_once(error)
                has_worked = self._up_to_date_at > since
                pause = _START_SECONDS if has_worked else min(2 * pause, _LONGEST_RETRY_SECONDS)
        finally:
            await self._process.close()

    async def _wait_for_duty(self) -> None:
        idle_since = time.monotonic()
        while self._controls() is None:
            self._up_to_date_at = time.monotonic()
            if self._up_to_date_at - idle_since > _HANDOVER_SECONDS:
                await self._process.close()
            await asyncio.sleep(_LOOK_SECONDS)

    async def _report(self) -> None:
        """Publish round after round, until the duty moves to another worker."""
        if self._prepare:
            await self._prepare()
        while (controls := self._controls()) is not None:
            began = time.monotonic()
            if controls and not await self._publish_news():  # before the first, there is no result
                return
            self._up_to_date_at = began
            if self._trouble:
                logger.info("the reporter is publishing the results again")
                self._trouble = None
            await asyncio.sleep(min(_REST * (time.monotonic() - began), _LONGEST_REST_SECONDS))
            while self._controls() == controls and time.monotonic() - began < _POLL_SECONDS:
                await asyncio.sleep(_LOOK_SECONDS)

    async def _publish_news(self) -> bool:
        """Publish whatever has changed, and say whether this is still the one to do so."""
        reply = await self._process.ask(Query("publication"))
        self._unpublished = reply.records or self._unpublished
        if self._controls() is None:  # the new reporter's results may be newer than these
            return False
        if self._unpublished:
            await self._publish(self._unpublished)
            self._unpublished = []
        return True

    def _say_once(self, error: Exception) -> None:
        trouble = str(error) or type(error).__name__
        if trouble != self._trouble:
            self._trouble, is_expected = trouble, isinstance(error, UserError | ProcessEnded)
            message = "the reporter cannot publish the results, and will keep trying: %s"
            logger.warning(message, trouble, exc_info=not is_expected)
