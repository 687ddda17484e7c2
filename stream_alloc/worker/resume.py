"""Where the intake resumes, and the proof that its topics are still the ones that it read.

Repeats are dropped by offset. A recreated topic reuses offsets, so its events would be lost.
"""

import logging
import time
from collections.abc import Iterable

from stream_alloc.engine.intake import Intake
from stream_alloc.engine.items import AnyItem, ArrivalItem, ControlItem, OutcomeItem, mean_the_same
from stream_alloc.errors import Refusal
from stream_alloc.flow.commit import ControlPosition, Progress
from stream_alloc.flow.intake_task import (
    INPUTS,
    IntakeTask,
    read_control,
    read_input,
    sender_number,
)
from stream_alloc.flow.output_buffer import (
    BY_SUBJECT,
    CONTROL,
    MANIFEST_KEY,
    Address,
    decode_envelope,
)
from stream_alloc.flow.stage import Fetched, StageConfig
from stream_alloc.flow.stray_controls import StrayControlTask
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.offsets import committed
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.log.amendments import AmendedIntakes, intakes_over_time

logger = logging.getLogger(__name__)

_REPORT_SECONDS = 2.0
_TOPICS = {ArrivalItem: "arrivals", OutcomeItem: "outcomes", ControlItem: "control"}


class Resumption:
    """Opens the intake's tasks where they left off, once it has checked their topics.

    What it has read of the log is kept, so that no rebalance or outage starts a scan over.
    """

    def __init__(self, broker: Broker, config: StageConfig, intake: Intake) -> None:
        self._broker, self._config, self._intake = broker, config, intake
        self._amended = AmendedIntakes(broker, intake)
        self._latest: dict[Address, ArrivalItem | OutcomeItem | ControlItem] = {}
        self._read_to = dict.fromkeys(addresses(config.partitions, BY_SUBJECT), 0)

    async def prepare(self) -> None:
        """Make any long scan before joining the group, which would not wait for it."""
        starts = await self._committed()
        if any(address not in starts for address in addresses(self._config.partitions, *INPUTS)):
            await self._read_log()

    async def tasks(self, wanted: list[Address]) -> dict[Address, IntakeTask | StrayControlTask]:
        broker, partitions = self._broker, self._config.partitions
        starts = await self._committed()
        if unknown := [address for address in wanted if address not in starts]:
            held = await extents(broker, [*unknown, CONTROL])
            # Progress on its topic's other partitions shows that an added one is simply new.
            remembered = {CONTROL.topic, *(address.topic for address in starts)}
            if any(
                number < partitions.get(topic, 0) or topic not in remembered
                for topic, number in unknown
            ):
                await self._check_inputs(held)
            starts |= {address: Progress(held[address].start) for address in unknown}
        await self._check_control(max(starts[each].passed or ControlPosition() for each in wanted))
        tasks: dict[Address, IntakeTask | StrayControlTask] = {}
        for address in wanted:
            start = starts[address]
            if address.topic == CONTROL.topic:
                tasks[address] = StrayControlTask(broker.name, address, start)
                continue
            intake = await self._amended.after((start.passed or ControlPosition()).amendments)
            tasks[address] = IntakeTask(intake, address, sender_number(partitions, address), start)
        return tasks

    async def _committed(self) -> dict[Address, Progress]:
        async with self._broker.admin() as admin:
            return await committed(admin, self._broker, "intake")

    async def _check_control(self, passed: ControlPosition) -> None:
        if passed.offset < 0:
            return
        held = (await extents(self._broker, [CONTROL]))[CONTROL]
        if passed.offset not in held:
            raise _recreated(self._broker, CONTROL, passed.offset)
        stretch = {CONTROL: range(passed.offset, passed.offset + 1)}
        found = [each async for _, records in scan(self._broker, stretch) for each in records]
        if [record.timestamp for record in found] != [passed.time]:
            raise _recreated(self._broker, CONTROL, passed.offset)

    async def _check_inputs(self, inputs: Iterable[Address]) -> None:
        """Refuse input topics that no longer hold the last event that the log took from them.

        The broker forgets progress when a topic is deleted, or a group is long idle. This tells
        which.
        """
        broker, latest = self._broker, self._latest
        await self._read_log()
        stretches = {}
        for address, held in (await extents(broker, latest.keys() & set(inputs))).items():
            offset = latest[address].position
            if not held.start - 1 <= offset < held.stop:
                raise _recreated(broker, address, offset)
            stretches[address] = range(max(offset, held.start), offset + 1)
        intakes = await intakes_over_time(broker, self._intake)
        async for address, records in scan(broker, stretches):
            for record in records:
                # The log does not say which definition was in force for it.
                readings = [_read(each, address, record) for each in intakes]
                if not any(mean_the_same(latest[address], each) for each in readings):
                    raise _recreated(broker, address, record.offset)

    async def _read_log(self) -> None:
        log = await extents(self._broker, self._read_to)
        unread = {address: each[self._read_to[address] :] for address, each in log.items()}
        total, next_report = sum(map(len, log.values())), time.monotonic() + _REPORT_SECONDS
        async for address, records in scan(self._broker, unread):
            for record in records:
                if record.key != MANIFEST_KEY:
                    self._note(decode_envelope(record.value).items)
                self._read_to[address] = record.offset + 1
            if time.monotonic() >= next_report:
                done, next_report = sum(self._read_to.values()), time.monotonic() + _REPORT_SECONDS
                message = "Kafka has forgotten the intake's place: read %d%% of the log to check it"
                logger.info(message, 100 * done // total)

    def _note(self, items: list[AnyItem]) -> None:
        """Remember an envelope's last event and last marker. It has one sender, so that will do."""
        for kind, topic in _TOPICS.items():
            if item := next((each for each in reversed(items) if isinstance(each, kind)), None):
                if item.is_copied:
                    continue
                assert isinstance(item, ArrivalItem | OutcomeItem | ControlItem)
                address = Address(topic, item.partition or 0)
                if item.position >= self._latest.get(address, item).position:
                    self._latest[address] = item


def _read(intake: Intake, address: Address, record: Fetched) -> object:
    if address == CONTROL:
        return read_control(intake, record).event
    return read_input(intake, address, record).item


def _recreated(broker: Broker, address: Address, offset: int) -> Refusal:
    return Refusal(
        f"{broker.describe(address)} no longer holds the event that was read at offset {offset}: "
        "the topic was recreated or truncated"
    )
