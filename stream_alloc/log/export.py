"""The columns and rows of `export`: one row for each subject."""

import json
from collections.abc import Iterator

from stream_alloc.files.writing import Columns, Row
from stream_alloc.log.replayed_log import ReplayedLog
from stream_alloc.log.subjects import Report, Subject

_EDITION_1 = {
    "subject": str,
    "bin": str,
    "batch": int,
    "treatment": str,
    "probability": float,
    "outcome": float,
    "state": str,
    "season": int,
}
_EDITION_2 = _EDITION_1 | {
    "analysed": float,
    "clipped": int,
    "original": float,
    "reason": str,
    "live_state": str,
    "live_outcome": float,
    "allowed": str,
    "amendment": str,
    "reports": str,
}
_COLUMNS: dict[int, Columns] = {1: _EDITION_1, 2: _EDITION_2}


def columns(log: ReplayedLog) -> Columns:
    return _COLUMNS[log.first_experiment.edition]


def rows(log: ReplayedLog) -> Iterator[Row]:
    has_more = len(columns(log)) > len(_EDITION_1)
    for each in log.subjects():
        names = log.seasons[each.season].experiment.treatments
        row: Row = (
            each.id,
            each.bin,
            each.batch,
            names[each.treatment],
            each.probability,
            each.outcome,
            each.state,
            each.season,
        )
        yield (*row, *_history(each, names)) if has_more else row


def _history(subject: Subject, names: tuple[str, ...]) -> Row:
    revisions = list(subject.revisions()) if subject.is_revised else []
    corrected = [before for report, before in revisions if report.kind == "correction"]
    original = corrected[0] if corrected else subject.outcome
    reasons = {report.kind: report.reason for report, _ in revisions}
    reason = reasons.get("exclude", reasons.get("correction"))
    allowed = subject.draw.allowed if subject.draw else None
    return (
        subject.analysed,
        1 if subject.is_clipped else 0,
        original,
        reason,
        subject.live_state,
        subject.live_outcome,
        _json([names[each] for each in allowed]) if allowed else None,
        subject.amendment,
        _json(list(map(_described, subject.reports))) if subject.reports else None,
    )


def _described(report: Report) -> dict[str, object]:
    has_value = report.kind in ("outcome", "correction")
    optional = {"id": report.id, "reason": report.reason, "late": report.is_late or None}
    return (
        {"type": report.kind}
        | ({"value": report.value} if has_value else {})
        | {key: value for key, value in optional.items() if value is not None}
    )


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
