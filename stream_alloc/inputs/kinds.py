"""The one table of the kinds of event that can be sent.

The intake's grammar, the cuts, the schemas and the routing of events all come from it.
"""

from typing import Any, NamedTuple

from stream_alloc import events

ANY_TOPIC = "any"


class EventKind(NamedTuple):
    """What the stages need to know about one `type` of event."""

    topic: str
    shape: Any  # its public `TypedDict`
    format: int  # the first format that has it
    # No arrival may pass it, so one that is stamped in the same millisecond goes after it.
    has_strict_cut: bool = False
    # It can change any bin's chances, so each bin is looked at again and publishes a status.
    visits_every_bin: bool = False
    # Nobody is randomised after it. The first such event also closes the open batch.
    ends_enrolment: bool = False
    # Only stream-alloc itself sends it, so no message or route offers it to users.
    is_internal: bool = False


KINDS = {
    "arrival": EventKind("arrivals", events.ArrivalEvent, format=1),
    "outcome": EventKind("outcomes", events.OutcomeEvent, format=1),
    "correction": EventKind("outcomes", events.CorrectionEvent, format=2),
    "exclude": EventKind("outcomes", events.ExcludeEvent, format=2),
    "include": EventKind("outcomes", events.IncludeEvent, format=3),
    "boundary": EventKind("control", events.BoundaryEvent, format=1),
    "withdraw": EventKind(
        "control", events.WithdrawEvent, format=1, has_strict_cut=True, visits_every_bin=True
    ),
    "reinstate": EventKind("control", events.ReinstateEvent, format=1, visits_every_bin=True),
    "restart": EventKind("control", events.RestartEvent, format=1, visits_every_bin=True),
    "amend": EventKind("control", events.AmendEvent, format=2, visits_every_bin=True),
    "finish": EventKind(
        "control", events.FinishEvent, format=2, visits_every_bin=True, ends_enrolment=True
    ),
    "ship": EventKind(
        "control", events.ShipEvent, format=3, visits_every_bin=True, ends_enrolment=True
    ),
    "pause": EventKind("control", events.PauseEvent, format=3, has_strict_cut=True),
    "resume": EventKind("control", events.ResumeEvent, format=3),
    "model": EventKind("control", events.ModelEvent, format=2, is_internal=True),
    # It is how a log leaves format 2, so that format must be able to read it.
    "upgrade": EventKind("control", events.UpgradeEvent, format=2, is_internal=True),
}
TOPICS = {name: kind.topic for name, kind in KINDS.items()}
# An event that names no type has the first one of the topic on which it came.
IMPLIED_TYPES = {TOPICS[name]: name for name in ("arrival", "outcome")}


def kinds_on(topic: str, format: int | None = None) -> dict[str, EventKind]:
    """Select the kinds that a topic takes in a format, which is the newest unless given."""
    return {
        name: kind
        for name, kind in KINDS.items()
        if topic in (kind.topic, ANY_TOPIC) and (format is None or kind.format <= format)
    }
