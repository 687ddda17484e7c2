"""What one process takes on. docs/serve.md and the OpenAPI document state them."""

from dataclasses import dataclass

from stream_alloc.events import MAX_AMENDMENT_BYTES, MAX_EVENT_BYTES


@dataclass(frozen=True)
class Limits:
    """The sizes, counts and times beyond which a request is refused."""

    event_bytes: int = MAX_EVENT_BYTES
    amendment_bytes: int = MAX_AMENDMENT_BYTES
    list_bytes: int = 1024 * 1024
    list_events: int = 1000
    connections: int = 2048
    waiting_requests: int = 1024
    waiting_reads: int = 8  # of those that go through a whole log, for each experiment
    idle_seconds: float = 75  # longer than the minute after which load balancers let go
    body_seconds: float = 10  # also for a handshake, and for a connection's first headers
    answer_seconds: float = 5  # for Kafka and the workers
    refusal_seconds: float = 2  # for a worker to reject an outcome that a person has entered
