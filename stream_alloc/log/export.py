"""The columns and rows of `export`: one row for each subject."""

import json
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from stream_alloc.experiment.model import further_outcomes
from stream_alloc.files.writing import Columns, Row
from stream_alloc.inputs.fields import baseline_fields
from stream_alloc.log.replayed_log import ReplayedLog
from stream_alloc.log.subjects import Report, Subject
from stream_alloc.policy import Bins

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
_SENDING = ("time", "by", "received", "role")


class _Extra(NamedTuple):
    """Some columns that only a log with something to put in them has."""

    columns: Columns
    cells: Callable[[Subject], Row]


def columns(log: ReplayedLog) -> Columns:
    found = dict(_COLUMNS[log.first_experiment.edition])
    for extra in _extras(log):
        for name, kind in extra.columns.items():
            while name in found:  # an outcome may be called "state"
                name += "_"
            found[name] = kind
    return found


def rows(log: ReplayedLog) -> Iterator[Row]:
    has_more, extras = _COLUMNS[log.first_experiment.edition] is not _EDITION_1, list(_extras(log))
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
        if has_more:
            row = (
                *row,
                *_history(each, names),
                *(c for extra in extras for c in extra.cells(each)),
            )
        yield row


def _extras(log: ReplayedLog) -> Iterator[_Extra]:
    experiments = [season.experiment for season in log.seasons.values()]
    if log.has_late_values:
        yield _Extra({"late": int}, lambda subject: [1 if subject.is_first_value_late else 0])
    if log.has_corrected_bins:
        yield _corrected_bin(log)
    if log.has_senders:
        yield _Extra(dict.fromkeys(_SENDING, str), _sending)
    for name in dict.fromkeys(name for each in experiments for name in further_outcomes(each)):
        yield _further(log, name)
    fields = list(dict.fromkeys(name for each in experiments for name in baseline_fields(each)))
    if fields:
        yield _Extra(dict.fromkeys(fields, float), lambda each: [*map(each.baselines.get, fields)])


def _sending(subject: Subject) -> Row:
    sending = subject.details.sending() if subject.details else {}
    return [sending.get(name) for name in _SENDING]


def _further(log: ReplayedLog, name: str) -> _Extra:
    last_batches = {
        number: log.last_whole_batch(season, name)
        for number, season in log.seasons.items()
        if name in further_outcomes(season.experiment)
    }

    def cells(subject: Subject) -> Row:
        found = log.further_outcome(subject, name, last_batches.get(subject.season, 0))
        return (found.outcome, found.state, found.analysed) if found else (None, None, None)

    return _Extra({name: float, f"{name}_state": str, f"{name}_analysed": float}, cells)


def _corrected_bin(log: ReplayedLog) -> _Extra:
    bins_of = cache(lambda season: Bins(log.seasons[season].experiment))

    def cells(subject: Subject) -> Row:
        corrected, bins = subject.corrected_parts, bins_of(subject.season)
        if not corrected:
            return [None]
        bin, names = bins.named(subject.bin), [factor.covariate for factor in bins.factors]
        first = {} if bin is None else dict(zip(names, bins.parts(bin), strict=True))
        return [", ".join((first | corrected).values())]

    return _Extra({"corrected_bin": str}, cells)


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
        _json(_events_of(subject)) if subject.history else None,
    )


def _events_of(subject: Subject) -> list[dict[str, object]]:
    """Describe each event once. Its reports are neighbours, if it changed several outcomes."""
    events: list[dict[str, object]] = []
    before: Report | None = None
    for report in subject.history:
        is_same_event = (
            before is not None
            and before.outcome != report.outcome
            and (before.kind, before.name, before.id) == (report.kind, report.name, report.id)
        )
        if not is_same_event:
            events.append(_described(report))
        before = report
    return events


def _described(report: Report) -> dict[str, object]:
    event: dict[str, object] = {"type": report.type}
    if report.kind in ("outcome", "correction"):
        event["value"] = report.value
    optional = {
        "name": report.name,
        "id": report.id,
        "reason": report.reason,
        "late": report.is_late or None,
        "bin": ", ".join(report.parts.values()) if report.parts else None,
        "baselines": report.details.baselines if report.details else None,
    }
    event |= {key: value for key, value in optional.items() if value is not None}
    return event | (report.details.sending() if report.details else {})


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
