"""What a status is read against: the amendments, the season and the outcomes that found nobody."""

from collections import OrderedDict
from contextlib import suppress
from typing import NamedTuple

import msgspec

from stream_alloc.engine.giving import Shipment
from stream_alloc.events import ControlAction, Rejection
from stream_alloc.experiment import Experiment
from stream_alloc.flow.output_buffer import DECISIONS, REJECTED
from stream_alloc.inputs.enrolment import EnrolmentState, enrolment_state
from stream_alloc.inputs.kinds import KINDS
from stream_alloc.inputs.withdrawals import withdrawn_after
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import visible_topics
from stream_alloc.kafka.scan import extents, scan

REJECTIONS_KEPT = 10_000


class _Received(NamedTuple):
    """A rejection, and when it was published."""

    rejection: Rejection
    time: int


class Background:
    """Folds the published control actions and rejections, which may be repeated."""

    def __init__(self) -> None:
        self.actions: dict[str, ControlAction] = {}
        self.amended: Experiment | None = None  # the latest amendment's definition
        self.withdrawn: list[str] = []
        self.shipment: Shipment | None = None
        self.season = 1
        self._season_began = -1
        self._is_paused = self._is_finished = self._rolls_out = False
        self._rejections: OrderedDict[str, _Received] = OrderedDict()
        self._unkept = 0  # earlier records of the rejected topic
        self._kept_records = 0

    @property
    def enrolment(self) -> EnrolmentState:
        return enrolment_state(
            is_paused=self._is_paused, is_finished=self._is_finished, rolls_out=self._rolls_out
        )

    @property
    def rejections(self) -> list[Rejection]:
        """The latest rejections, oldest first."""
        return [each.rejection for each in self._rejections.values()]

    @property
    def unknown_subjects(self) -> int:
        """This season's outcomes that found no subject. An estimate, if rejections are many."""
        found = sum(
            rejection["reason"] == "unknown_subject" and time >= self._season_began
            for rejection, time in self._rejections.values()
        )
        if self.season > 1 or not found:
            return found
        return found + found * self._unkept // self._kept_records

    def add_action(self, action: ControlAction, time: int) -> bool:
        """Take in a control action, and say whether it is news.

        Raises `ValueError` if it holds a definition that is not valid.
        """
        if action["id"] in self.actions:
            return False
        if "experiment" in action:
            self.amended = Experiment.model_validate(action["experiment"])
        if action["action"] == "restart" or action.get("restart"):
            self.season, self._season_began = self.season + 1, time
        if action["action"] in KINDS and KINDS[action["action"]].ends_enrolment:
            self.shipment = Shipment.of(action) if action["action"] == "ship" else None
            self._is_finished = True
            self._rolls_out = action["action"] == "ship" or bool(action.get("roll_out"))
        if action["action"] in ("pause", "resume"):
            self._is_paused = action["action"] == "pause"
        self.withdrawn = withdrawn_after(self.withdrawn, action["action"], action["treatment"])
        self.actions[action["id"]] = action
        return True

    def add_rejection(self, rejection: Rejection, time: int, offset: int) -> None:
        """Take in a rejection. `offset` counts the records before it, among them warnings."""
        if not self._kept_records:
            self._unkept = offset
        self._rejections.setdefault(rejection["id"], _Received(rejection, time))
        if len(self._rejections) > REJECTIONS_KEPT:
            self._rejections.popitem(last=False)
            self._unkept += 1
        self._kept_records = max(len(self._rejections), offset + 1 - self._unkept)

    def add(self, body: bytes, time: int, offset: int) -> None:
        """Take in any published event, and pass over those of other types."""
        with suppress(ValueError):
            if b'"type":"control"' in body:
                self.add_action(msgspec.json.decode(body, type=ControlAction), time)
            elif b'"type":"rejection"' in body:
                self.add_rejection(msgspec.json.decode(body, type=Rejection), time, offset)


async def read_background(broker: Broker, rejections: int) -> Background:
    """Read the topics that this user may see, with so many of the latest rejections."""
    background, visible = Background(), await visible_topics(broker)
    wanted = [each for each in (DECISIONS, REJECTED) if each.topic in visible]
    held = await extents(broker, wanted) if wanted else {}
    if REJECTED in held:
        held[REJECTED] = held[REJECTED][max(0, len(held[REJECTED]) - rejections) :]
    async for _, records in scan(broker, held):
        for record in records:
            background.add(record.value or b"", record.timestamp, record.offset)
    return background
