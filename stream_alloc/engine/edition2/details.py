"""Reads what an event says that decides no treatment: when, who, baselines and unknown fields."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any
from zlib import crc32

from stream_alloc.engine.items import Details
from stream_alloc.engine.outcome_names import OutcomeNames
from stream_alloc.engine.rejections import shorten
from stream_alloc.events import MAX_ID_LENGTH
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.editions import MAX_OUTCOME
from stream_alloc.inputs.fields import baseline_fields, covariate_fields
from stream_alloc.inputs.times import read_time
from stream_alloc.policy import CovariateError
from stream_alloc.policy.axes import read_number

IN_COVARIATES = "covariates."  # begins the name of an unread field that is among the covariates
_MOST_UNREAD, _LONGEST_NAME = 12, 60
_FINGERPRINTS = 256
_COMMON = frozenset(["type", "subject", "id", "time", "by", "__deleted", "__op"])
_READ = {
    "arrival": _COMMON | {"covariates", "allowed", "forced", "ticket"},
    "outcome": _COMMON | {"value"},
    "correction": _COMMON | {"value", "covariates", "reason", "cells"},
}
_MEANINGFUL = frozenset(["time", "by", "name", "ticket", "allowed", "forced", "treatment"])


class DetailReader:
    """Makes the `Details` of events for one definition. Nothing here refuses an event."""

    def __init__(self, experiment: Experiment, outcomes: OutcomeNames) -> None:
        self._baselines = baseline_fields(experiment)
        self._ignored = ignored = frozenset(experiment.ignored_fields or ())
        named = {"name"} if outcomes.are_named else set()
        self._read = {
            kind: fields if kind == "arrival" else fields | named for kind, fields in _READ.items()
        }
        # An event that has no other fields than these has no details.
        harmless = {"type", "subject", "id", *(ignored - _MEANINGFUL)}
        self.plain_arrival = frozenset([*harmless, "covariates"])
        self.plain_outcome = frozenset([*harmless, "value"])
        self.known_covariates = frozenset(
            [*covariate_fields(experiment), *(each.removeprefix(IN_COVARIATES) for each in ignored)]
        )

    def read(self, event: Mapping[str, Any], kind: str) -> Details:
        details = Details(read_time(event.get("time")), _label(event.get("by")))
        if kind == "arrival":
            details.ticket = _label(event.get("ticket"))
        if kind in self._read:
            covariates = event.get("covariates") if kind != "outcome" else None
            covariates = covariates if isinstance(covariates, dict) else {}
            details.baselines = dict(self._baselines_in(covariates)) or None
            unread = self._unread(event, kind, covariates, details)
            details.unread = dict(islice(unread, _MOST_UNREAD)) or None
        return details

    def _baselines_in(self, covariates: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
        """Pass over one that is no number, since a subject needs no baseline."""
        for name in self._baselines:
            given = covariates.get(name)
            with suppress(CovariateError):
                number = float(given) if isinstance(given, bool) else read_number(name, given)
                if abs(number) <= MAX_OUTCOME:
                    yield name, number

    def _unread(
        self, event: Mapping[str, Any], kind: str, covariates: Mapping[str, Any], details: Details
    ) -> Iterator[tuple[str, int]]:
        """Yield each field that has a value and is not read, with a fingerprint of that value.

        An arrival's fields describe a person, so they get no fingerprint.
        """
        unreadable = {name for name in ("time", "by") if getattr(details, name) is None}
        read = self._read[kind] - unreadable
        for name, value in event.items():
            if value is not None and name not in read and name not in self._ignored:
                yield shorten(name, _LONGEST_NAME), 0 if kind == "arrival" else _fingerprint(value)
        for name, value in covariates.items():
            if value is not None and name not in self.known_covariates:
                yield IN_COVARIATES + shorten(name, _LONGEST_NAME), 0


def _label(given: object) -> str | None:
    if isinstance(given, str) or type(given) is int:
        return shorten(str(given).strip(), MAX_ID_LENGTH) or None
    return None


def _fingerprint(value: object) -> int:
    """Reduce a value to one byte, which can count a few kinds but cannot identify anyone."""
    return crc32(ascii(value).encode()) % _FINGERPRINTS
