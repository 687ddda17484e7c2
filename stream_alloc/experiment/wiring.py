"""The `[[feeds]]` tables. Like `[values]`, they are wiring, and no log records them."""

from datetime import date, datetime
from typing import Any, Literal

from pydantic import Field

from stream_alloc.experiment.covariates import Name
from stream_alloc.experiment.reading import Section


class Feed(Section):
    """An existing topic, and how its records become arrivals or outcomes."""

    topic: str
    type: Literal["arrival", "outcome"]
    name: Name | None = None
    where: dict[str, Any] = Field(default={})
    since: datetime | date | None = None
    fields: dict[str, str]
