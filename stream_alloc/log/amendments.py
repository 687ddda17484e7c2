"""The amendments on an experiment's control topic."""

from collections.abc import Iterable

from stream_alloc.engine.intake import Intake
from stream_alloc.flow.intake_task import read_control
from stream_alloc.flow.output_buffer import CONTROL
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.scan import extents, scan


async def intakes_over_time(broker: Broker, first: Intake) -> list[Intake]:
    """The first intake, and the one after each amendment that was accepted."""
    if not first.takes_amendments:
        return [first]
    return await _follow(broker, first, (await extents(broker, [CONTROL])).values())


async def intake_after(broker: Broker, first: Intake, amendments: Iterable[int]) -> Intake:
    """The intake once the amendments at these offsets are in force."""
    stretches = (range(offset, offset + 1) for offset in amendments)
    return (await _follow(broker, first, stretches))[-1]


async def _follow(broker: Broker, first: Intake, stretches: Iterable[range]) -> list[Intake]:
    intakes = [first]
    for offsets in stretches:
        async for _, records in scan(broker, {CONTROL: offsets}):
            for record in records:
                if (intake := read_control(intakes[-1], record).intake) is not intakes[-1]:
                    intakes.append(intake)
    return intakes
