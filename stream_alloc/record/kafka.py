"""An experiment's record on Kafka. Each call reads only the topics that it needs."""

import asyncio
from collections import Counter
from collections.abc import (
    Callable,
    Collection,
    Coroutine,
    Iterable,
    Iterator,
)
from contextlib import suppress
from typing import Any, TypeVar

from stream_alloc.client.sending import InputRecord, send_events
from stream_alloc.engine.manifest import FormatChange
from stream_alloc.engine.state import State
from stream_alloc.errors import UserError
from stream_alloc.events import Assignment, Rejection
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.readings import InputReading
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import find_manifest, visible_topics
from stream_alloc.kafka.retry import user_errors
from stream_alloc.kafka.scan import iterate
from stream_alloc.log.amendments import intakes_over_time
from stream_alloc.log.assignments import find_assignment
from stream_alloc.log.audit import AuditResult, audit
from stream_alloc.log.background import REJECTIONS_KEPT, read_background
from stream_alloc.log.kafka_audit import KafkaAudit
from stream_alloc.log.kafka_replay import KafkaReplay
from stream_alloc.log.past_reports import read_reports
from stream_alloc.log.replay import NewState, NextStretch, final_status, statuses_in
from stream_alloc.log.statuses import past_status, published_status
from stream_alloc.log.upgrade import upgrade_log
from stream_alloc.record.base import ExperimentRecord, Overview, PastStatuses, of_present_season
from stream_alloc.record.kafka_sending import send_and_wait
from stream_alloc.record.receipts import Receipt

T = TypeVar("T")


class KafkaRecord(ExperimentRecord):
    """Reads and writes the experiment's topics. Only a replay needs the secret."""

    def __init__(self, address: str, experiment: Experiment, secret: str | None) -> None:
        super().__init__(experiment)
        self._broker, self._secret = Broker.of(address, experiment), secret

    def exists(self) -> bool:
        return bool(self._run(visible_topics(self._broker)))

    def definition(self) -> Experiment | None:
        return self._run(self._find_definition())

    def reading(self) -> InputReading | None:
        with suppress(UserError):  # sending will meet this fault again
            if manifest := self._run(find_manifest(self._broker)):
                return manifest.reading
        return None

    def send(self, event: dict[str, Any], wait: float) -> Receipt | Rejection | None:
        return self._run(send_and_wait(self._broker, event, wait))

    def send_many(
        self,
        topics: Collection[str],
        chunks: Iterable[list[InputRecord]],
        on_rejection: Callable[[dict[str, Any]], None],
    ) -> Counter[str]:
        return send_events(self._broker, topics, chunks)

    def past_reports(self) -> Iterator[tuple[int, bytes]] | None:
        visible = self._run(visible_topics(self._broker))
        if "outcomes" not in visible:
            return iter(())
        # A role that may only write to the topic can see it all the same.
        with suppress(UserError):
            next(iterate(self._broker, read_reports(self._broker, visible)), None)
            return iterate(self._broker, read_reports(self._broker, visible))
        return None

    def overview(self, *, now: bool = False) -> Overview:
        if now:
            statuses = final_status(self._replay(State).items())
        else:
            statuses = self._run(published_status(self._broker))
        background = self._run(read_background(self._broker, REJECTIONS_KEPT))
        experiment = background.amended or self.experiment
        season = background.season if background.amended else 1
        statuses = of_present_season(statuses, experiment, season)
        return Overview(experiment, statuses, background.unknown_subjects, has_open_batch=now)

    def past_statuses(self) -> PastStatuses:
        if self._secret is None:
            return PastStatuses(past_status(self._broker), is_partial=True)
        return PastStatuses(statuses_in(self._replay(State).items()), is_partial=False)

    def assignment(self, subject: str) -> Assignment | None:
        return self._run(find_assignment(self._broker, self.experiment, subject))

    def follow(self, new_state: NewState) -> NextStretch:
        return self._replay(new_state).items_and_rejections

    def audit(self) -> AuditResult:
        return audit(KafkaAudit(self._broker, self.experiment, self._required_secret()))

    def upgrade(self) -> FormatChange:
        return self._run(upgrade_log(self._broker))

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        with user_errors(self._broker):
            return asyncio.run(work)

    def _replay(self, new_state: NewState) -> KafkaReplay:
        return KafkaReplay(self._broker, self.experiment, self._required_secret(), new_state)

    def _required_secret(self) -> str:
        if self._secret is None:
            raise UserError("a replay needs the experiment's secret: set STREAM_ALLOC_SECRET")
        return self._secret

    async def _find_definition(self) -> Experiment | None:
        """Read the log if this user may, and otherwise the amendments that were announced."""
        broker = self._broker
        if "control" in await visible_topics(broker) and (manifest := await find_manifest(broker)):
            intakes = await intakes_over_time(broker, manifest.first_intake())
            return intakes[-1].definition.experiment
        return (await read_background(broker, rejections=0)).amended
