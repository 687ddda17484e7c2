"""An experiment's record as a server holds it: always open, and with calls that never block."""

from collections.abc import Collection, Sequence
from typing import Protocol

from stream_alloc.events import WarningEvent
from stream_alloc.experiment import Experiment
from stream_alloc.http.shapes import ErrorCode, Event
from stream_alloc.inputs.enrolment import EnrolmentState


class Problem(Exception):
    """Ends a request with this status. `code` is for OpenFeature's routes."""

    def __init__(
        self,
        status: int,
        message: str,
        headers: dict[str, str] | None = None,
        code: ErrorCode = "GENERAL",
    ) -> None:
        super().__init__(message)
        self.status, self.code = status, code
        self.headers = headers or ({"Retry-After": "1"} if status in (429, 503) else {})


class Backend(Protocol):
    """Takes the routes' events to one experiment.

    A call returns once its events are durable, and raises `Problem` if that is not known.
    """

    @property
    def experiment(self) -> Experiment:
        """The definition in force."""

    @property
    def withdrawn(self) -> Collection[str]: ...

    @property
    def enrolment(self) -> EnrolmentState: ...

    @property
    def has_arrivals(self) -> bool:
        """Whether this server has seen any subject come."""

    @property
    def is_ready(self) -> bool: ...

    @property
    def is_starting(self) -> bool:
        """Whether it will soon be ready, with nobody's help."""

    async def run(self) -> None:
        """Work in the background until cancelled. Raises what should end the process."""

    async def enrol(self, body: bytes) -> Event:
        """Send an arrival, and return its assignment with any `warnings`, or its rejection."""

    async def report(self, bodies: list[bytes]) -> list[Event]:
        """Send outcomes, corrections or exclusions, and return each one's receipt or rejection."""

    async def report_one(self, body: bytes) -> Event:
        """Send one outcome for a person, who can wait a moment to hear of a rejection."""

    async def control(self, body: bytes) -> Event:
        """Send a control event, and return its receipt or its rejection."""

    async def warn(self, warning: WarningEvent) -> None:
        """Publish a warning about events that were kept out of the log."""

    async def look_up(self, subject: str) -> Event | None:
        """The subject's assignment, if it has one. It never makes one."""

    async def recall(self, subject: str, allowed: Sequence[str] | None) -> Event | None:
        """Look a subject up without asking Kafka, and so perhaps a moment out of date."""

    async def admits(self, subject: str) -> bool:
        """Say whether a new subject is inside the traffic."""

    async def enrolled_among(self, subjects: Collection[str]) -> set[str]:
        """Pick out the subjects who had been enrolled when this was called."""

    async def status(self) -> bytes:
        """Read each bin's status, as JSON."""

    async def results(self, season: int | None, confidence: float) -> bytes:
        """Work out the results, as JSON."""
