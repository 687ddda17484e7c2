"""What a gateway knows: the definition in force, who is enrolled, and whether Kafka is up."""

import asyncio
import logging

from stream_alloc.client.replies import FedListener
from stream_alloc.engine.editions import intake_of, possible_intakes
from stream_alloc.events import ControlAction
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.readings import InputReading
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import find_manifest
from stream_alloc.kafka.retry import is_outage, lasting_errors, retry_with_backoff
from stream_alloc.kafka.topics import partition_counts
from stream_alloc.log.assignment_index import AssignmentIndex
from stream_alloc.record.address import RecordAddress
from stream_alloc.worker.runner import until_one_ends

logger = logging.getLogger(__name__)

_PROBE_SECONDS, _SILENCE_SECONDS = 1.0, 10.0
_ABSENT = "the experiment's topics do not exist yet, or the gateway may not see them"


class ClusterWatch:
    """Follows the assignments and the decisions, and probes the cluster every second."""

    def __init__(self, broker: Broker, address: RecordAddress) -> None:
        # So a subject is in the index by the time that its arrival is answered.
        self.answers = FedListener(broker, "assignments")
        self.index = AssignmentIndex(broker, address.experiment, self._note, self.answers.take)
        self.intakes = possible_intakes(address.experiment)  # until its reading is known
        self.outage: str | None = None  # in words, while a request would only wait in vain
        self.has_begun = asyncio.Event()  # once it has read both topics so far
        self.has_shipped = False
        self._broker, self._address = broker, address
        self._amended: list[Experiment] = []

    @property
    def lacks_topics(self) -> bool:
        return self.outage == _ABSENT and not self.has_begun.is_set()

    def settle(self, reading: InputReading) -> None:
        """Keep only the intake that reads events as the workers do."""
        self.intakes = [each for each in self.intakes if each.reading == reading] or self.intakes

    async def run(self) -> None:
        await until_one_ends(self.index.run(), self._begin(), self._probe())

    def _note(self, action: ControlAction) -> None:
        if action["action"] == "ship":
            self.has_shipped = True
        if "experiment" in action:
            self._amended.append(amended := self.index.experiment)
            self.intakes = [intake_of(amended, each.reading) for each in self.intakes]

    async def _begin(self) -> None:
        """Refuse a file that is not the experiment's, if this user may read the log to tell."""
        await self.index.catch_up()
        manifest = await retry_with_backoff("the gateway", lambda: find_manifest(self._broker))
        if manifest:
            address = self._address
            manifest.check(address.experiment, address.secret, "its log", self._amended)
            self.settle(manifest.reading)
        self.has_begun.set()
        await asyncio.Event().wait()

    async def _probe(self) -> None:
        while True:
            try:
                with lasting_errors():
                    await self._probe_until_silence()
            except Exception as error:
                if not is_outage(error):
                    raise
                self._set_outage("Kafka is not answering")
            await asyncio.sleep(_PROBE_SECONDS)

    async def _probe_until_silence(self) -> None:
        async with self._broker.admin() as admin:
            while True:
                async with asyncio.timeout(_SILENCE_SECONDS):
                    found = await partition_counts(admin, self._broker, ["decisions"])
                self._set_outage(None if found else _ABSENT)
                await asyncio.sleep(_PROBE_SECONDS)

    def _set_outage(self, outage: str | None) -> None:
        if outage != self.outage:
            logger.warning("%s: %s", self._address.experiment.name, outage or "Kafka is answering")
        self.outage = outage
