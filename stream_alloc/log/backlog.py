"""Waits until the stages have answered every arrival so far, on whichever workers they run."""

import asyncio
from collections.abc import Callable, Mapping

from stream_alloc.engine.manifest import Manifest
from stream_alloc.flow.commit import ControlPosition, Progress
from stream_alloc.flow.intake_task import INPUTS
from stream_alloc.flow.output_buffer import BY_BIN, BY_SUBJECT, Address
from stream_alloc.kafka.admin import Admin
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.offsets import committed
from stream_alloc.kafka.probe import ACKNOWLEDGED_END, OffsetProbe
from stream_alloc.kafka.scan import addresses

_LOOK_SECONDS = 0.2

_Commits = Mapping[Address, Progress]


class Backlog:
    """Follows the work that is in hand from stage to stage, by the offsets that each commits."""

    def __init__(
        self, broker: Broker, manifest: Manifest, admin: Admin, probe: OffsetProbe
    ) -> None:
        self._broker, self._manifest, self._admin, self._probe = broker, manifest, admin, probe

    async def cleared(self, last_control: int) -> None:
        """Return once all that the arrivals so far cause has been published.

        That includes what the control events cause, up to the one at this offset.
        """
        found = await self._probe.partition_counts(list(map(self._broker.topic, INPUTS)))
        counts = {topic: found[self._broker.topic(topic)] for topic in INPUTS}
        commits = await self._read_to_end("intake", addresses(counts, "arrivals"))
        # An arrival that follows a marker waits in a later stage until every sender has sent one.
        marker = max([last_control, *(_passed(commits, each) for each in commits)])
        senders = addresses(counts, *INPUTS)
        await self._until("intake", lambda now: all(_passed(now, e) >= marker for e in senders))
        await self._read_to_end("registry", addresses(self._manifest.partitions, BY_SUBJECT))
        await self._read_to_end("allocator", addresses(self._manifest.partitions, BY_BIN))

    async def _read_to_end(self, stage: str, wanted: list[Address]) -> _Commits:
        partitions = {self._broker.partition(address): address for address in wanted}
        found = await self._probe.offsets(partitions, ACKNOWLEDGED_END)
        ends = {partitions[partition]: end for partition, end in found.items() if end}

        def is_done(commits: _Commits) -> bool:
            return all(each in commits and commits[each].offset >= ends[each] for each in ends)

        return await self._until(stage, is_done)

    async def _until(self, stage: str, is_done: Callable[[_Commits], bool]) -> _Commits:
        while not is_done(commits := await committed(self._admin, self._broker, stage)):
            await asyncio.sleep(_LOOK_SECONDS)
        return commits


def _passed(commits: _Commits, address: Address) -> int:
    """Give the offset of the last control event that the intake has passed on a partition."""
    progress = commits.get(address)
    return ((progress and progress.passed) or ControlPosition()).offset
