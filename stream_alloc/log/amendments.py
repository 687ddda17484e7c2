"""Reads the amendments and upgrades on an experiment's control topic."""

from collections.abc import Sequence

from stream_alloc.engine.intake import Intake
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.flow.intake_task import read_control
from stream_alloc.flow.output_buffer import CONTROL
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.scan import extents, scan


async def intakes_over_time(broker: Broker, first: Intake) -> list[Intake]:
    """List the first intake, and the one after each amendment or upgrade that was accepted."""
    intakes = [first]
    if capabilities_of(first.definition.experiment).takes_amendments:
        async for _, records in scan(broker, await extents(broker, [CONTROL])):
            for record in records:
                if (intake := read_control(intakes[-1], record).intake) is not intakes[-1]:
                    intakes.append(intake)
    return intakes


class AmendedIntakes:
    """Rebuilds the intake for a task that resumes. It reads each amendment or upgrade once."""

    def __init__(self, broker: Broker, first: Intake) -> None:
        self._broker = broker
        self._intakes = [first]

    async def after(self, amendments: Sequence[int]) -> Intake:
        """Return the intake after these offsets: all the changes accepted by some point."""
        if unread := amendments[len(self._intakes) - 1 :]:
            stretch = {CONTROL: range(unread[0], unread[-1] + 1)}
            async for _, records in scan(self._broker, stretch):
                for record in records:
                    if record.offset in unread:
                        self._intakes.append(read_control(self._intakes[-1], record).intake)
        return self._intakes[len(amendments)]
