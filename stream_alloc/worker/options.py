"""The `worker` command's settings."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """How a worker runs, whichever experiment it is given."""

    partitions: int | None
    replication: int | None
    session_timeout: float
    stall_timeout: float
    web_host: str
    web_port: int
    adopt_partitions: bool = False
    snapshots: str | None = None
    copy_traceparent: bool = False
