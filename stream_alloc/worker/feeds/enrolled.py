"""Who is in the experiment, and under which definition, as a feed must know it."""

from aiokafka import ConsumerRecord

from stream_alloc.engine.manifest import Manifest
from stream_alloc.engine.outcome_names import OutcomeNames
from stream_alloc.errors import UserError
from stream_alloc.experiment.wiring import Feed
from stream_alloc.flow.feed_mapping import FeedMapper
from stream_alloc.flow.intake_task import read_control
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.jobs import until_one_ends
from stream_alloc.kafka.tail import Tail
from stream_alloc.log.assignment_index import AssignmentIndex
from stream_alloc.log.backlog import Backlog


class EnrolledSubjects:
    """Follows the control topic and the assignments, for all of a worker's feeds.

    It may be run again after it was cancelled, and then carries on where it was.
    """

    def __init__(self, broker: Broker, manifest: Manifest) -> None:
        self.intake = manifest.first_intake()  # the one in force
        self.index = AssignmentIndex(broker, manifest.experiment())
        self._controls = Tail(broker, {"control": None}, self._note_control)
        self._last_control = -1

    @property
    def is_enrolling(self) -> bool:
        return self.index.background.enrolment in ("open", "roll_out")

    async def run(self) -> None:
        await until_one_ends(self._controls.run(), self.index.run())

    async def catch_up(self, backlog: Backlog | None = None) -> None:
        """Read all that has been published. With `backlog`, first wait for all that is due."""
        await self._controls.catch_up()
        if backlog:
            await backlog.cleared(self._last_control)
        await self.index.catch_up()

    def mapper(self, feed: Feed) -> FeedMapper:
        if not OutcomeNames(self.intake.definition.experiment).takes(feed.name):
            raise UserError(f"the outcome {feed.name!r} is not in force: run `stream-alloc amend`")
        return FeedMapper(feed, self.intake, self.index.enrolled_at, is_enrolling=self.is_enrolling)

    def _note_control(self, suffix: str, record: ConsumerRecord) -> None:
        self.intake = read_control(self.intake, record).intake
        self._last_control = record.offset
