"""What the routes need of an experiment, whether it is in a folder or on Kafka."""

from collections.abc import Collection
from typing import Protocol

from stream_alloc.experiment import Experiment
from stream_alloc.http.shapes import ErrorCode, Event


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
    """A call returns once its events are durable, and raises `Problem` if that is not known."""

    @property
    def experiment(self) -> Experiment:
        """The definition in force."""

    @property
    def withdrawn(self) -> Collection[str]: ...

    @property
    def is_ready(self) -> bool: ...

    async def run(self) -> None:
        """Work in the background until cancelled. Raises what should end the process."""

    async def enrol(self, body: bytes) -> Event:
        """The assignment, with any `warnings`, or the rejection."""

    async def report(self, bodies: list[bytes]) -> list[Event]:
        """A receipt or a rejection for each outcome, correction or exclusion."""

    async def control(self, body: bytes) -> Event:
        """A receipt or the rejection."""

    async def look_up(self, subject: str) -> Event | None:
        """The subject's assignment, if it has one. It never makes one."""

    async def status(self) -> bytes:
        """As JSON."""

    async def results(self, season: int | None, confidence: float) -> bytes:
        """As JSON."""
