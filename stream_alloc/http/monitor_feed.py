"""Brings the monitor its events and results from a state folder, under `serve`."""

import asyncio
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import msgspec

from stream_alloc.analysis.published import KeyedRecord
from stream_alloc.engine.items import ControlItem
from stream_alloc.errors import UserError
from stream_alloc.events import Heartbeat, StageHealth
from stream_alloc.log.entries import JournalEntry
from stream_alloc.log.journal import Journal
from stream_alloc.monitor.routes import Monitor
from stream_alloc.monitor.state import MonitorState
from stream_alloc.monitor.view import View

T = TypeVar("T")

_HEARTBEAT_SECONDS = 2.0
# Nearly every output is an assignment, which the monitor would decode only to pass it over.
_ASSIGNMENT = b'{"type":"assignment"'
_READING_SECONDS = 0.002  # for which it holds the event loop, to read the journal
_QUICKEST_RHYTHM_SECONDS = 60  # earlier boundaries that came faster were loaded from a file
_FIRST_RESULTS_SECONDS = 15  # for which the warnings wait, since some come with the results
_PATIENCE_SECONDS = 1.0  # after which a page shows what has been read so far
# One thread does all the monitors' work, so their states need no lock.
_THREAD = ThreadPoolExecutor(1, "monitor")


class FolderMonitor(Monitor):
    """The monitor of an experiment in a state folder, which is its own feed.

    It reads the journal only when it is asked something, so an idle one costs nothing. The rest
    of its work is done on another thread, so enrolment does not wait for it.
    """

    def __init__(self, journal: Journal, *, blind: bool) -> None:
        self.has_read_history = False
        self.trouble: str | None = None
        self.reporter_age: Callable[[], float | None] = lambda: None
        self._journal = journal
        self._seen = MonitorState(journal.first_experiment)
        self._entries = 0  # that have been read
        self._published: list[KeyedRecord] = []  # and not yet read
        self._catching_up: asyncio.Task[None] | None = None
        self._boundaries: set[str] = set()  # their ids, since a repeat closes no batch
        self._began = self._last_beat = time.time()
        self._events = journal.events
        self._results_due = self._began + _FIRST_RESULTS_SECONDS if journal.events else 0
        super().__init__(journal.experiment.name, View(self._seen, blind=blind), self)

    async def take_publication(self, records: list[KeyedRecord]) -> None:
        """Keep what the reporter would otherwise write to the results topic."""
        self._published = records

    async def read(self, work: Callable[[], T]) -> T:
        if self._catching_up is None or self._catching_up.done():
            self._catching_up = asyncio.create_task(self._catch_up())
        done, _ = await asyncio.wait([self._catching_up], timeout=_PATIENCE_SECONDS)
        for task in done:
            if not task.cancelled():
                task.result()
        beat = self._heartbeat()

        def with_heartbeat() -> T:
            self._seen.take_event(msgspec.json.encode(beat), beat["time"])
            return work()

        return await _on_thread(with_heartbeat)

    def close(self) -> None:
        if self._catching_up:
            self._catching_up.cancel()

    async def _catch_up(self) -> None:
        # The results come after the entries that they cover, such as an amendment.
        published, self._published = self._published, []
        try:
            unread = self._journal.entries_from(self._entries)
            while entries := _next_few(unread):
                self._entries += len(entries)
                await _on_thread(partial(self._take, entries))
        except UserError as error:
            self.has_read_history, self.trouble = False, str(error)
            return
        await _on_thread(lambda: self._take_published(published))
        if published or time.time() > self._results_due:
            self.has_read_history, self.trouble = True, None
        elif not self.has_read_history:
            self.trouble = "the results are being worked out"

    def _take(self, entries: list[JournalEntry]) -> None:
        for entry in entries:
            for line in entry.lines.splitlines():
                if not line.startswith(_ASSIGNMENT):
                    self._seen.take_event(line, entry.time or self._began)
            if entry.time:  # an older release kept none
                self._take_times(entry, entry.time)

    def _take_times(self, entry: JournalEntry, written: float) -> None:
        """Tell the monitor what a worker's heartbeats would have, when this entry was written."""
        heartbeats, (matched, unmatched) = self._seen.heartbeats, entry.matches
        heartbeats.add_outcomes(matched, unmatched, written if matched else None)
        controls = (item for item in entry.items if isinstance(item, ControlItem))
        if new := {item.id for item in controls if item.action == "boundary"} - self._boundaries:
            self._boundaries |= new
            pause = written - (heartbeats.boundaries.last or 0)
            if written < self._began and pause < _QUICKEST_RHYTHM_SECONDS:
                heartbeats.boundaries.last = written
            else:
                heartbeats.boundaries.note(written)

    def _take_published(self, records: list[KeyedRecord]) -> None:
        for key, body in records:
            self._seen.take_published(key, body)

    def _heartbeat(self) -> Heartbeat:
        """Report on the server as a worker would on itself."""
        now, events = time.time(), self._journal.events
        rate = round((events - self._events) / max(now - self._last_beat, 1), 1)
        self._last_beat, self._events = now, events
        stage = StageHealth(ready=True, partitions=1, lag=0, events=events, rate=rate)
        return {
            "type": "heartbeat",
            "id": f"heartbeat:serve:{now:.3f}",
            "worker": "serve",
            "time": now,
            "interval": _HEARTBEAT_SECONDS,
            "stages": dict.fromkeys(("intake", "registry", "allocator"), stage),
            "arrivals": 0,
            "outcomes": 0,
            "rejections": {},
            "batch": self._journal.batch,
            "last_boundary": None,
            "last_outcome": None,
            "results_age": self.reporter_age(),
        }


def _next_few(unread: Iterator[JournalEntry]) -> list[JournalEntry]:
    entries, stop_at = [], time.monotonic() + _READING_SECONDS
    for entry in unread:
        entries.append(entry)
        if time.monotonic() > stop_at:
            break
    return entries


async def _on_thread(work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(_THREAD, work)
