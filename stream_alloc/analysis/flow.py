"""What became of every subject, as a trial report must say."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice

from stream_alloc.analysis.shapes import Correction, Flow, TreatmentFlow
from stream_alloc.log.replayed_log import ReplayedLog
from stream_alloc.log.seasons import Season
from stream_alloc.log.subjects import Subject

MOST_CORRECTIONS = 1000


def fates_of(subject: Subject) -> list[str]:
    """Name the counts to which a subject of a whole batch adds, for the flow and the cautions."""
    if subject.state == "excluded":
        return ["excluded"]
    fates = [] if subject.with_late is None else ["late"]
    if subject.analysed is None:
        return [*fates, "rejected" if subject.state == "rejected" else "missing"]
    fates.append("analysed")
    if subject.state != "counted":
        fates.append("stand_ins")
    elif subject.is_clipped:
        fates.append("clipped")
    if subject.is_revised:
        fates.append("corrected")
    return fates


def flow_of(log: ReplayedLog, season: Season, fates: Mapping[int, Counter[str]]) -> Flow:
    """Account for everyone who arrived. `fates` are those of the whole batches, by treatment."""
    assigned, turned_away = season.assigned_in_all(), log.table.turned_away()
    rejected, excluded = sum(turned_away.values()), Counter(season.excluded.values())
    return {
        "arrived": rejected + len(log.table),
        "rejected": rejected,
        "rejected_for": turned_away,
        "forced": log.outside["forced"],
        "rolled_out": log.outside["roll_out"],
        "other_seasons": len(log.table) - log.outside.total() - assigned.total(),
        "assigned": assigned.total(),
        "late_outcomes": season.late_outcomes,
        "treatments": {
            name: _treatment_flow(assigned[number], excluded[number], fates.get(number, Counter()))
            for number, name in enumerate(season.experiment.treatments)
        },
    }


def corrections_of(log: ReplayedLog, season: Season) -> list[Correction]:
    """List the season's first corrections and exclusions, in the order of their subjects."""
    return list(islice(_corrections(log, season), MOST_CORRECTIONS))


def _treatment_flow(assigned: int, excluded: int, fates: Counter[str]) -> TreatmentFlow:
    observed = fates["missing"] + fates["rejected"] + fates["analysed"]
    return {
        "assigned": assigned,
        "excluded": excluded,
        "waiting": assigned - excluded - observed,
        "missing": fates["missing"],
        "rejected": fates["rejected"],
        "analysed": fates["analysed"],
        "stand_ins": fates["stand_ins"],
        "clipped": fates["clipped"],
        "corrected": fates["corrected"],
    }


def _corrections(log: ReplayedLog, season: Season) -> Iterator[Correction]:
    for _, subject in log.table.revised(season.number):
        if subject.draw is None:
            continue
        views = filter(None, (subject, *map(subject.of_outcome, subject.measured)))
        revisions = ((view, *each) for view in views for each in view.revisions())
        for view, report, before in revisions:
            if view is not subject and report.outcome is None:  # its exclusion, listed already
                continue
            yield {
                "type": "correction" if report.kind == "covariates" else report.kind,
                "subject": subject.id,
                "treatment": season.experiment.treatments[subject.treatment],
                "before": before,
                "value": before if report.kind == "covariates" else report.value,
                "reason": report.reason,
                "after_counting": report.is_late,
                "still_excluded": subject.is_excluded,
                "name": report.name,
                "bin": ", ".join(report.parts.values()) if report.parts else None,
                "late": view.is_first_value_late and report.kind == "correction" and before is None,
            }
