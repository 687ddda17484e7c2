"""Makes `Client.enrol`'s answer from an assignment's record.

That record may answer another call for the same subject, so this call's terms are checked here.
"""

import logging
from collections.abc import Sequence
from typing import Any, cast

from stream_alloc.client.encoding import spelling
from stream_alloc.events import Enrolment, WarningEvent

logger = logging.getLogger(__name__)


def enrolment_from(
    answer: dict[str, Any], allowed: Sequence[str] | None, forced: str | None
) -> Enrolment:
    wanted = list(map(spelling, (allowed or ()) if forced is None else [forced]))
    if warnings := _warnings(answer, wanted):
        answer["warnings"] = warnings
    for warning in warnings:
        logger.warning("%s: %s", warning["kind"], warning["message"])
    if forced is None and answer["give"] and not _is_among(answer["give"], wanted):
        answer["give"], answer["give_reason"] = None, "not_allowed"
    return cast(Enrolment, answer)


def _is_among(treatment: str, wanted: list[str]) -> bool:
    folded = [each.strip().casefold() for each in wanted]
    return not folded or treatment.strip().casefold() in folded


def _warnings(answer: dict[str, Any], wanted: list[str]) -> list[WarningEvent]:
    """Take the warnings out of an answer, and return those that fit this call."""
    found: dict[str, WarningEvent] = {each["kind"]: each for each in answer.pop("warnings", ())}
    treatment = answer["treatment"]
    if _is_among(treatment, wanted):
        found.pop("treatment_not_allowed", None)
    elif "treatment_not_allowed" not in found:
        found["treatment_not_allowed"] = {
            "type": "warning",
            "id": f"{answer['id']}:treatment_not_allowed",
            "kind": "treatment_not_allowed",
            "message": f"the subject's treatment, {treatment!r}, is not one that this call allows",
            "subject": answer["subject"],
        }
    return list(found.values())
