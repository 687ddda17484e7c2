"""Compares what a replay gives with what was published."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec

from stream_alloc.engine.rejections import shorten
from stream_alloc.events import Output
from stream_alloc.log.reader import AuditedLog

_EXAMPLES = 20
# The log cannot speak for the events that the intake or a feed kept out of it.
_UNLOGGED = (
    ("rejection", "invalid_event"),
    ("rejection", "not_in_traffic"),
    ("warning", "unknown_subjects"),
)


@dataclass
class AuditResult:
    """What an audit found. It has passed if there are no `differences`."""

    matched: Counter[str] = field(default_factory=Counter)  # distinct events, by type
    repeats: int = 0
    in_flight: int = 0
    differences: int = 0
    examples: list[str] = field(default_factory=list)

    def differ(self, message: str) -> None:
        self.differences += 1
        if len(self.examples) < _EXAMPLES:
            self.examples.append(shorten(message, 400))


def audit(log: AuditedLog) -> AuditResult:
    comparison = _EventMatcher()
    for replayed in log.verified_history(comparison.result.differ):
        for event in replayed.events:
            comparison.expect(event, is_due=replayed.is_published)
    for published in log.published():
        comparison.see(published.body, published.place)
    return comparison.finish()


class _EventMatcher:
    """Matches events by id: `expect` each replayed one, `see` each published one, then `finish`."""

    def __init__(self) -> None:
        self.result = AuditResult()
        self._expected: dict[str, bytes] = {}
        self._unseen: dict[str, bool] = {}  # by id: whether it must have been published by now

    def expect(self, event: Output, *, is_due: bool) -> None:
        key = event["id"]
        self._expected[key] = _digest(event)
        # The status topic is compacted, so an old status may be gone.
        if event["type"] != "status":
            self._unseen[key] = is_due or self._unseen.get(key, False)

    def see(self, body: bytes, place: str) -> None:
        try:
            event = msgspec.json.decode(body, type=dict[str, Any])
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            self.result.differ(f"{place} is not a JSON object")
            return
        key = str(event.get("id"))
        cause = event.get("reason") or event.get("kind")
        if (event.get("type"), cause) in _UNLOGGED and key not in self._expected:
            return
        if key not in self._expected:
            self.result.differ(f"{place} is not in the replay: {body.decode()}")
        elif self._expected[key] != _digest(event):
            self.result.differ(f"{place} differs from the replay: {body.decode()}")
        elif self._unseen.pop(key, None) is not None or event["type"] == "status":
            self.result.matched[event["type"]] += 1
        else:
            self.result.repeats += 1

    def finish(self) -> AuditResult:
        for key, is_due in self._unseen.items():
            if is_due:
                self.result.differ(f"{key} is in the replay, but was not published")
            else:
                self.result.in_flight += 1
        return self.result


def _digest(event: Mapping[str, Any]) -> bytes:
    """Hash what an event means. A message is for people, and a later release may reword it."""
    if "message" in event:
        event = {**event, "message": None}
    return hashlib.blake2b(msgspec.json.encode(event, order="sorted"), digest_size=12).digest()
