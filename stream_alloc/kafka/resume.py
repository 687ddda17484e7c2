"""Where the intake resumes, and the proof that its topics are still the ones that it read.

Repeats are dropped by offset. A recreated topic reuses offsets, so its events would be lost.
"""

from stream_alloc.engine.intake import Intake
from stream_alloc.engine.items import Arrival, Control, Outcome
from stream_alloc.errors import Refusal
from stream_alloc.flow.commit import Progress
from stream_alloc.flow.feed import Feed, read_signal, sender_number
from stream_alloc.flow.mail import BY_SUBJECT, MANIFEST_KEY, Address, decode_parcel
from stream_alloc.flow.stage import Setting
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.log import committed, place
from stream_alloc.kafka.scan import addresses, extents, scan

CONTROL: Address = ("control", 0)


async def resume_feeds(
    broker: Broker, setting: Setting, intake: Intake, wanted: list[Address]
) -> dict[Address, Feed]:
    async with broker.admin() as admin:
        starts = await committed(admin, broker, "intake")
    forgotten = [address for address in wanted if address not in starts]
    if forgotten:
        starts |= await _recover(broker, setting, intake, forgotten)
    feeds = {
        address: Feed(intake, address, sender_number(setting.partitions, address), starts[address])
        for address in wanted
    }
    offset, time = max((feed.passed_offset, feed.passed_time) for feed in feeds.values())
    if offset >= 0:
        held = (await extents(broker, [CONTROL]))[CONTROL]
        stretch = range(offset, offset + (offset in held))
        found = [each async for _, records in scan(broker, {CONTROL: stretch}) for each in records]
        if [record.timestamp for record in found] != [time]:
            raise _recreated(broker, CONTROL, offset)
    return feeds


async def _recover(
    broker: Broker, setting: Setting, intake: Intake, forgotten: list[Address]
) -> dict[Address, Progress]:
    """The broker forgets progress when a topic is deleted, or a group is long idle.

    The log tells which: the last event that it took from a partition must still be there.
    """
    latest = await _latest_in_log(broker, setting)
    held = await extents(broker, [*forgotten, CONTROL])
    stretches = {}
    for address in held.keys() & latest.keys():
        offset = latest[address].position
        if not held[address].start - 1 <= offset < held[address].stop:
            raise _recreated(broker, address, offset)
        stretches[address] = range(max(offset, held[address].start), offset + 1)
    async for address, records in scan(broker, stretches):
        for record in records:
            found = (
                read_signal(intake, record).event
                if address == CONTROL
                else intake.read(record.value or b"", *address, record.offset)
            )
            if found != latest[address]:
                raise _recreated(broker, address, record.offset)
    return {address: Progress(held[address].start) for address in forgotten}


async def _latest_in_log(
    broker: Broker, setting: Setting
) -> dict[Address, Arrival | Outcome | Control]:
    topics = {Arrival: "arrivals", Outcome: "outcomes", Control: "control"}
    latest: dict[Address, Arrival | Outcome | Control] = {}
    log = await extents(broker, addresses(setting.partitions, BY_SUBJECT))
    async for _, records in scan(broker, log):
        for record in records:
            for item in [] if record.key == MANIFEST_KEY else decode_parcel(record.value).items:
                assert isinstance(item, Arrival | Outcome | Control)
                address = (topics[type(item)], item.partition or 0)
                if address not in latest or item.position > latest[address].position:
                    latest[address] = item
    return latest


def _recreated(broker: Broker, address: Address, offset: int) -> Refusal:
    return Refusal(
        f"{place(broker, address)} no longer holds the event that was read at offset {offset}: "
        "the topic was recreated or truncated"
    )
