"""Where the intake resumes, and the proof that its topics are still the ones that it read.

Repeats are dropped by offset. A recreated topic reuses offsets, so its events would be lost.
"""

from stream_alloc.engine.intake import Intake, Invalid
from stream_alloc.engine.items import ArrivalItem, ControlItem, OutcomeItem
from stream_alloc.errors import Refusal
from stream_alloc.flow.commit import ControlPosition, Progress
from stream_alloc.flow.intake_task import IntakeTask, read_control, sender_number
from stream_alloc.flow.output_buffer import (
    BY_SUBJECT,
    CONTROL,
    MANIFEST_KEY,
    Address,
    decode_envelope,
)
from stream_alloc.flow.stage import Fetched, StageConfig
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.offsets import committed
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.log.amendments import intake_after, intakes_over_time


async def resume_tasks(
    broker: Broker, config: StageConfig, intake: Intake, wanted: list[Address]
) -> dict[Address, IntakeTask]:
    async with broker.admin() as admin:
        starts = await committed(admin, broker, "intake")
    forgotten = [address for address in wanted if address not in starts]
    if forgotten:
        starts |= await _recover(broker, config, intake, forgotten)
    tasks, intakes = {}, {}
    for address in wanted:
        amendments = (starts[address].passed or ControlPosition()).amendments
        if amendments not in intakes:
            intakes[amendments] = await intake_after(broker, intake, amendments)
        sender = sender_number(config.partitions, address)
        tasks[address] = IntakeTask(intakes[amendments], address, sender, starts[address])
    offset, time, _ = max(task.passed for task in tasks.values())
    if offset >= 0:
        held = (await extents(broker, [CONTROL]))[CONTROL]
        stretch = range(offset, offset + (offset in held))
        found = [each async for _, records in scan(broker, {CONTROL: stretch}) for each in records]
        if [record.timestamp for record in found] != [time]:
            raise _recreated(broker, CONTROL, offset)
    return tasks


async def _recover(
    broker: Broker, config: StageConfig, intake: Intake, forgotten: list[Address]
) -> dict[Address, Progress]:
    """The broker forgets progress when a topic is deleted, or a group is long idle.

    The log tells which: the last event that it took from a partition must still be there.
    """
    latest = await _latest_in_log(broker, config)
    held = await extents(broker, [*forgotten, CONTROL])
    stretches = {}
    for address in held.keys() & latest.keys():
        offset = latest[address].position
        if not held[address].start - 1 <= offset < held[address].stop:
            raise _recreated(broker, address, offset)
        stretches[address] = range(max(offset, held[address].start), offset + 1)
    intakes = await intakes_over_time(broker, intake)
    async for address, records in scan(broker, stretches):
        for record in records:
            # The log does not say which definition was in force for it.
            if latest[address] not in [_read(each, address, record) for each in intakes]:
                raise _recreated(broker, address, record.offset)
    return {address: Progress(held[address].start) for address in forgotten}


def _read(intake: Intake, address: Address, record: Fetched) -> object:
    if address == CONTROL:
        return read_control(intake, record).event
    item = intake.read(record.value or b"", *address, record.offset)
    return item.trace if isinstance(item, Invalid) else item


async def _latest_in_log(
    broker: Broker, config: StageConfig
) -> dict[Address, ArrivalItem | OutcomeItem | ControlItem]:
    topics = {ArrivalItem: "arrivals", OutcomeItem: "outcomes", ControlItem: "control"}
    latest: dict[Address, ArrivalItem | OutcomeItem | ControlItem] = {}
    log = await extents(broker, addresses(config.partitions, BY_SUBJECT))
    async for _, records in scan(broker, log):
        for record in records:
            for item in [] if record.key == MANIFEST_KEY else decode_envelope(record.value).items:
                assert isinstance(item, ArrivalItem | OutcomeItem | ControlItem)
                address = Address(
                    next(topic for kind, topic in topics.items() if isinstance(item, kind)),
                    item.partition or 0,
                )
                if address not in latest or item.position > latest[address].position:
                    latest[address] = item
    return latest


def _recreated(broker: Broker, address: Address, offset: int) -> Refusal:
    return Refusal(
        f"{broker.describe(address)} no longer holds the event that was read at offset {offset}: "
        "the topic was recreated or truncated"
    )
