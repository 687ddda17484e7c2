"""The first record of every log: what must never change while an experiment runs."""

import hashlib
import json
import secrets
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple, Self

import msgspec

from stream_alloc.engine.amendments import changes
from stream_alloc.engine.definition import Definition
from stream_alloc.engine.draws import secret_bytes
from stream_alloc.engine.editions import EDITIONS, edition_of
from stream_alloc.engine.formats import NEWEST_FORMAT, upgrade_id
from stream_alloc.engine.intake import Intake
from stream_alloc.engine.rejections import shorten
from stream_alloc.errors import Refusal
from stream_alloc.events import UpgradeEvent
from stream_alloc.experiment import Experiment
from stream_alloc.experiment.capabilities import capabilities_of
from stream_alloc.inputs.readings import READINGS, InputReading


class FormatChange(NamedTuple):
    """An experiment's format before an upgrade and after it. They are equal if nothing was done."""

    before: int
    after: int


class _Versions(msgspec.Struct, frozen=True):
    """The part of a manifest that every release can read."""

    format: int
    method: int

    @property
    def edition(self) -> int | None:
        """The edition that has these versions, or None if this release does not know them."""
        for number, edition in EDITIONS.items():
            # Any edition may name the newest format, only to keep older releases out.
            if self.format in (*edition.formats, NEWEST_FORMAT) and self.method == edition.method:
                return number
        return None


class Manifest(_Versions, frozen=True, omit_defaults=True):
    """Says what a log is, so that no worker applies it with another definition or secret.

    A release that does not know `format` refuses the log. An upgrade writes a second manifest with
    a later one: in a folder it replaces the first, and on Kafka it opens an added partition.
    """

    log_id: str
    definition: dict[str, Any]
    fingerprint: str
    partitions: dict[str, int]
    upgraded_from: int | None = None
    # Copied from a state folder to Kafka. It is whole once an added partition repeats this.
    is_copy: bool = False

    @classmethod
    def new(cls, experiment: Experiment, secret: str, partitions: dict[str, int]) -> Self:
        log_id = secrets.token_hex(8)
        edition = edition_of(experiment)
        definition, fingerprint = edition.definition(experiment), _fingerprint(secret, log_id)
        return cls(edition.format, edition.method, log_id, definition, fingerprint, partitions)

    @classmethod
    def decode(cls, raw: bytes, place: str) -> Self:
        """Read a manifest, and refuse versions that this release does not know."""
        try:
            versions = msgspec.json.decode(raw, type=_Versions)
            if versions.edition is None:
                raise Refusal(
                    f"{place} has format version {versions.format} and method version "
                    f"{versions.method}, which this release does not know: upgrade stream-alloc"
                )
            return msgspec.json.decode(raw, type=cls)
        except msgspec.DecodeError:
            raise Refusal(f"{place} does not begin with a manifest: it was recreated") from None

    def encode(self) -> bytes:
        return msgspec.json.encode(self)

    @property
    def first_format(self) -> int:
        """The format that the log began in."""
        return self.upgraded_from or self.format

    @property
    def reading(self) -> InputReading:
        """How the log reads ids, levels and wrappers. No upgrade changes that."""
        assert self.edition
        return READINGS[min(self.first_format, EDITIONS[self.edition].format)]

    def upgraded(self, format: int) -> Self:
        """Make the manifest that keeps out every release that does not know this format."""
        began_in = None if format == self.first_format else self.first_format
        return msgspec.structs.replace(self, format=format, upgraded_from=began_in)

    def for_copy(self, log_id: str, secret: str) -> Self:
        """Make the manifest with which the same experiment begins in another log."""
        first, fingerprint = self.upgraded(self.first_format), _fingerprint(secret, log_id)
        return msgspec.structs.replace(first, log_id=log_id, fingerprint=fingerprint)

    def has_secret(self, secret: str) -> bool:
        return _fingerprint(secret, self.log_id) == self.fingerprint

    def upgrade_event(self, format: int) -> bytes:
        """Make the control event from which this format applies."""
        event = UpgradeEvent(type="upgrade", id=upgrade_id(self._log_key, format), format=format)
        return msgspec.json.encode(event)

    def first_intake(self) -> Intake:
        """Make the intake for the start of the log."""
        return self.intake_at(Definition.first(self.experiment()))

    def intake_at(self, definition: Definition) -> Intake:
        """Make the intake for the place in the log at which a stage has this definition."""
        format = max([self.first_format, *(each.format for each in definition.upgrades)])
        intake = edition_of(definition.experiment).intake
        return intake(definition, format, self._log_key, self.reading)

    @property
    def _log_key(self) -> str:
        return self.log_id + self.fingerprint

    @property
    def adopts_partitions(self) -> bool:
        """Whether every release that reads this format can follow input topics that grow."""
        return self.format > 1

    def experiment(self) -> Experiment:
        """Read the definition that the log began with. Every stage starts from it."""
        return Experiment.model_validate(self.definition)

    def check(
        self,
        experiment: Experiment,
        secret: str | None,
        place: str,
        amended: Iterable[Experiment] = (),
    ) -> None:
        """Refuse a definition that the log never had, or another secret if one is given."""
        if experiment.edition != self.edition:
            raise Refusal(
                f"the experiment does not match {place}: it began in edition {self.edition} and "
                f"keeps it for life, but the file is edition {experiment.edition}"
            )
        definition = edition_of(experiment).definition(experiment)
        found = list(_differences(self.definition, definition, ""))
        if found and any(not changes(each, experiment) for each in amended):
            found.clear()
        if found and capabilities_of(experiment).takes_amendments:
            remedy = " (`stream-alloc amend` changes a running one)"
            found = ["; ".join(found[:5]) + remedy, *found[5:]]
        if secret is not None and not self.has_secret(secret):
            found.append("the secret is not the one that it began with")
        if found:
            raise Refusal(f"the experiment does not match {place}: {'; '.join(found[:5])}")


@lru_cache(maxsize=1024)  # a service checks each of its experiments' manifests again and again
def _fingerprint(secret: str, log_id: str) -> str:
    # Salted and slow, since whoever reads the log could otherwise guess a weak secret.
    return hashlib.pbkdf2_hmac("sha256", secret_bytes(secret), log_id.encode(), 200_000, 16).hex()


def _differences(old: Any, new: Any, path: str) -> Iterator[str]:
    if isinstance(old or {}, dict) and isinstance(new or {}, dict) and (old or new):
        old, new = old or {}, new or {}
        if old.keys() == new.keys() and list(old) != list(new):
            yield f"the order of {path} was {_shown(list(old))} and is now {_shown(list(new))}"
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif old != new:
        yield f"{path} was {_shown(old)} and is now {_shown(new)}"


def _shown(value: object) -> str:
    return "the default" if value is None else shorten(json.dumps(value, ensure_ascii=False), 120)
