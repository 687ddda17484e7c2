"""The headers of an assignment's Kafka record. They hold what its value, being fixed, cannot."""

from collections.abc import Sequence
from typing import Any, cast

import msgspec

from stream_alloc.engine.giving import AdvisedAssignment, give_fields
from stream_alloc.events import GiveReason, WarningEvent

Headers = Sequence[tuple[str, bytes]]

GIVE = "give"  # a treatment's name, or no bytes for none
GIVE_REASON = "give_reason"
ALLOWED = "allowed"  # as JSON
TICKET = "ticket"  # of the subject's first arrival
WARNING = "warning"  # one for each, as JSON

_read_warning = msgspec.json.Decoder(WarningEvent).decode
_read_allowed = msgspec.json.Decoder(list[str]).decode


def headers_of(assignment: AdvisedAssignment) -> Headers:
    headers = [(GIVE, (assignment.give or "").encode())]
    if assignment.reason:
        headers.append((GIVE_REASON, assignment.reason.encode()))
    if assignment.allowed:
        headers.append((ALLOWED, msgspec.json.encode(assignment.allowed)))
    if assignment.ticket:
        headers.append((TICKET, assignment.ticket.encode()))
    return headers


def answer_fields(treatment: str, headers: Headers) -> dict[str, Any]:
    """Read the fields that a record's headers add to the assignment of this treatment."""
    found = dict(headers)
    warnings = [_read_warning(body) for name, body in headers if name == WARNING]
    if GIVE in found:
        reason = found.get(GIVE_REASON, b"").decode() or None
        fields = give_fields(found[GIVE].decode() or None, cast(GiveReason | None, reason))
    elif any(each["kind"] == "treatment_withdrawn" for each in warnings):
        fields = give_fields(None, "withdrawn")  # an older worker only warns
    else:
        fields = give_fields(treatment, None)
    if TICKET in found:
        fields["ticket"] = found[TICKET].decode()
    return fields | {"warnings": warnings} if warnings else fields


def allowed_in(headers: Headers) -> list[str] | None:
    """Read the list that the subject was enrolled with, if it had one."""
    found = dict(headers).get(ALLOWED)
    return None if found is None else _read_allowed(found)
