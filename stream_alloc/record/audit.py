"""Compares what a replay gives with what was published."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import msgspec

from stream_alloc.engine.rejections import shorten

_EXAMPLES = 20


@dataclass
class Findings:
    matched: Counter[str] = field(default_factory=Counter)  # distinct events, by type
    repeats: int = 0
    in_flight: int = 0
    differences: int = 0
    examples: list[str] = field(default_factory=list)

    def differ(self, message: str) -> None:
        self.differences += 1
        if len(self.examples) < _EXAMPLES:
            self.examples.append(shorten(message, 400))


class Audit:
    """Call `expect` for every replayed event, `see` for every published one, then `finish`."""

    def __init__(self) -> None:
        self.findings = Findings()
        self._expected: dict[str, bytes] = {}
        self._unseen: dict[str, bool] = {}  # by id: whether it must have been published by now

    def expect(self, body: bytes, *, is_due: bool = True) -> None:
        event = msgspec.json.decode(body)
        key = event["id"]
        self._expected[key] = _digest(event)
        # The status topic is compacted, so an old status may be gone.
        if event["type"] != "status":
            self._unseen[key] = is_due or self._unseen.get(key, False)

    def see(self, body: bytes, place: str) -> None:
        try:
            event = msgspec.json.decode(body, type=dict[str, Any])
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            self.findings.differ(f"{place} is not a JSON object")
            return
        # The log holds only valid events, so it cannot speak for the invalid ones.
        if (event.get("type"), event.get("reason")) == ("rejection", "invalid_event"):
            return
        key = str(event.get("id"))
        if key not in self._expected:
            self.findings.differ(f"{place} is not in the replay: {body.decode()}")
        elif self._expected[key] != _digest(event):
            self.findings.differ(f"{place} differs from the replay: {body.decode()}")
        elif self._unseen.pop(key, None) is not None or event["type"] == "status":
            self.findings.matched[event["type"]] += 1
        else:
            self.findings.repeats += 1

    def finish(self) -> Findings:
        for key, is_due in self._unseen.items():
            if is_due:
                self.findings.differ(f"{key} is in the replay, but was not published")
            else:
                self.findings.in_flight += 1
        return self.findings


def _digest(event: dict[str, Any]) -> bytes:
    return hashlib.blake2b(msgspec.json.encode(event, order="sorted"), digest_size=12).digest()
