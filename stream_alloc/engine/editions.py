"""The editions. Each is everything that a log's decisions depend on, and is kept for life."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.definition import Definition
from stream_alloc.engine.edition1.allocator import Edition1Allocator
from stream_alloc.engine.edition2.allocator import Edition2Allocator
from stream_alloc.engine.edition2.intake import Edition2Intake
from stream_alloc.engine.edition2.registry import Edition2Registry
from stream_alloc.engine.formats import NEWEST_FORMAT
from stream_alloc.engine.intake import Intake
from stream_alloc.engine.registry import Registry
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.readings import READINGS, InputReading
from stream_alloc.policy import Policy
from stream_alloc.policy.edition1.policy import Edition1Policy
from stream_alloc.policy.edition2.policy import Edition2Policy

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Edition:
    """The parts from which the stages are made for one edition.

    `formats` numbers its stored layouts and kinds of event, and `method` its draws and its maths.
    """

    formats: tuple[int, ...]
    method: int
    definition: Callable[[Experiment], dict[str, Any]]  # what the manifest keeps of the file
    policy: type[Policy[Any]]
    intake: type[Intake]
    registry: type[Registry]
    allocator: type[Allocator[Any, Any]]
    advice: str | None = None  # for whoever starts an experiment in it

    @property
    def format(self) -> int:
        """The newest format, in which a new log begins."""
        return self.formats[-1]


EDITIONS = {
    1: Edition(
        formats=(1,),
        method=1,
        # A default is left out, so edition 1's defaults can never change.
        definition=lambda experiment: experiment.model_dump(mode="json", exclude_defaults=True),
        policy=Edition1Policy,
        intake=Intake,
        registry=Registry,
        allocator=Edition1Allocator,
        advice="this experiment is edition 1; for a new one, put `edition = 2` first in its file: "
        "edition 2 keeps the best treatment when rates drift, and takes corrections and amendments",
    ),
    2: Edition(
        formats=(2, NEWEST_FORMAT),
        method=2,
        definition=lambda experiment: experiment.model_dump(mode="json", exclude_none=True),
        policy=Edition2Policy,
        intake=Edition2Intake,
        registry=Edition2Registry,
        allocator=Edition2Allocator,
    ),
}


def edition_of(experiment: Experiment) -> Edition:
    return EDITIONS[experiment.edition]


def policy_of(experiment: Experiment) -> Policy[Any]:
    return edition_of(experiment).policy(experiment)


def intake_of(experiment: Experiment, reading: InputReading | None = None) -> Intake:
    """Make an intake for this definition, in its edition's newest format.

    To read a log's control topic as its workers do, use `Manifest.first_intake`.
    """
    edition = edition_of(experiment)
    return edition.intake(Definition.first(experiment), edition.format, None, reading)


def possible_intakes(experiment: Experiment) -> list[Intake]:
    """Make an intake for each reading that the experiment may have, for one who cannot tell."""
    return [intake_of(experiment, READINGS[each]) for each in edition_of(experiment).formats]


def advise_on_edition(experiment: Experiment) -> None:
    """Say in one line that a better edition exists, if one does."""
    if advice := edition_of(experiment).advice:
        logger.warning("note: %s", advice)
