"""The `[[feeds]]` tables. Like `[values]`, they are wiring, and no log records them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, time
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from stream_alloc.experiment.covariates import Name
from stream_alloc.experiment.outcomes import FurtherOutcome, RatioOutcome
from stream_alloc.experiment.reading import Section, shorten, unknown

if TYPE_CHECKING:
    from stream_alloc.experiment.model import Experiment

MAX_FEEDS = 20
KEY = "$key"  # the path of a record's key
# An arrival's feed can also map its covariates.
EVENT_FIELDS = {
    "outcome": ("subject", "value", "id", "time", "by"),
    "arrival": ("subject", "allowed", "forced", "id", "time", "by"),
}

Choice = str | bool | int | float


class Feed(Section):
    """An existing topic, and how its records become arrivals or outcomes."""

    topic: str
    type: Literal["arrival", "outcome"]
    name: Name | None = None
    where: dict[str, tuple[Choice, ...]] = Field(default={})
    since: datetime | None = None
    fields: dict[str, str]

    @field_validator("topic")
    @classmethod
    def _check_topic(cls, topic: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
            raise ValueError(
                f"{shorten(topic)} is no topic's name, which has up to 249 ASCII letters, digits, "
                "'.', '-' and '_'"
            )
        return topic

    @field_validator("where", mode="before", json_schema_input_type=dict[str, Any])
    @classmethod
    def _read_where(cls, where: Any) -> Any:
        return dict(_conditions(where)) if isinstance(where, Mapping) else where

    @field_validator("since", mode="before", json_schema_input_type=datetime | date | None)
    @classmethod
    def _read_since(cls, since: Any) -> datetime | None:
        """Take a date as its midnight, and a time with no offset as UTC."""
        if isinstance(since, str):
            with suppress(ValueError):
                since = datetime.fromisoformat(since)
        if isinstance(since, datetime):
            return since if since.tzinfo else since.replace(tzinfo=UTC)
        if isinstance(since, date):
            return datetime.combine(since, time(), UTC)
        if since is not None:
            raise ValueError("must be a date such as 2026-03-01, or 2026-03-01T09:30:00Z")
        return None

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        if "subject" not in self.fields:
            raise ValueError('`fields` must say where the subject is, as in subject = "user.id"')
        for path in (*self.fields.values(), *self.where):
            if "" in path.split(".") or path.startswith("$."):
                raise ValueError(f'{shorten(path)} is not a path such as "customer.id", or "$key"')
        if self.type == "arrival" and self.name:
            raise ValueError('`name` says which outcome this is, and needs type = "outcome"')
        return self


def _conditions(table: Mapping[str, Any], parent: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yield each path with the values that it may have. TOML reads `a.b = 1` as a table `a`."""
    for key, wanted in table.items():
        if isinstance(wanted, Mapping):
            yield from _conditions(wanted, f"{parent}{key}.")
            continue
        choices = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
        if not choices or not all(isinstance(each, Choice) for each in choices):
            raise ValueError(f"{parent}{key} must be text, a number, true or false, or a list")
        yield parent + key, choices


def check_feeds(experiment: "Experiment") -> None:
    """Refuse a feed that names what the experiment lacks, or that would read its own events."""
    feeds = experiment.feeds or ()
    if len(feeds) > MAX_FEEDS:
        raise ValueError(f"feeds: the limit is {MAX_FEEDS}")
    for number, feed in enumerate(feeds, 1):
        if fault := next(_faults(feed, experiment), None):
            raise ValueError(f"feeds, item {number}: {fault}")


def _faults(feed: Feed, experiment: "Experiment") -> Iterator[str]:
    own = f"{experiment.prefix or ''}{experiment.name}"
    if feed.topic in (f"{own}.arrivals", f"{own}.outcomes"):
        yield f"{feed.topic} is this experiment's own topic, which workers read with no feed"
    known = list(EVENT_FIELDS[feed.type])
    further = experiment.outcomes or {}
    if feed.type == "arrival":
        known += [field for each in experiment.covariates for field in each.score or [each.name]]
        measured = [each for each in further.values() if isinstance(each, FurtherOutcome)]
        known += [each.baseline for each in (experiment.outcome, *measured) if each.baseline]
    for field in feed.fields:
        if field not in known:
            yield f"fields: {unknown('field', field, known)}"
    if feed.name is None or feed.name == experiment.outcome.name:
        return
    outcome = further.get(feed.name)
    if outcome is None and experiment.outcome.name is None:
        yield (
            f"no outcome is called {feed.name!r}; if that is the primary one, leave `name` out, "
            f'or put name = "{feed.name}" under [outcome]'
        )
    elif outcome is None:
        yield f"name: {unknown('outcome', feed.name, [str(experiment.outcome.name), *further])}"
    elif isinstance(outcome, RatioOutcome) or outcome.of:
        yield f"{feed.name!r} is made from other outcomes, and has no events of its own"
