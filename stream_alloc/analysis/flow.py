"""What became of every subject, as a trial report must say."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import cast

from stream_alloc.analysis.shapes import Correction, Flow, TreatmentFlow
from stream_alloc.log.subjects import Subject

MOST_CORRECTIONS = 1000


class FlowCounter:
    def __init__(self, treatments: Sequence[str], season: int) -> None:
        self._treatments, self._season = treatments, season
        self._outside: Counter[str] = Counter()
        self._counts = [Counter[str]() for _ in treatments]
        self.corrections: list[Correction] = []
        self.corrections_in_all = self._late_outcomes = 0

    def add(self, subject: Subject, *, is_observed: bool) -> None:
        if subject.draw is None or subject.season != self._season:
            self._outside[subject.state if subject.draw is None else "other_seasons"] += 1
            return
        counts = self._counts[subject.treatment]
        counts["assigned"] += 1
        self._late_outcomes += sum(r.is_late and r.kind == "outcome" for r in subject.reports)
        if not is_observed:
            counts["excluded" if subject.state == "excluded" else "waiting"] += 1
        elif subject.analysed is None:
            counts["rejected" if subject.state == "rejected" else "missing"] += 1
        else:
            counts["analysed"] += 1
            if subject.state != "counted":
                counts["stand_ins"] += 1
            elif subject.is_clipped:
                counts["clipped"] += 1
        if subject.is_revised:
            self._note_corrections(subject)
            counts["corrected"] += is_observed and subject.analysed is not None

    def flow(self, turned_away: Mapping[str, int]) -> Flow:
        assigned = sum(counts["assigned"] for counts in self._counts)
        rejected = sum(turned_away.values())
        return {
            "arrived": rejected + self._outside.total() + assigned,
            "rejected": rejected,
            "rejected_for": dict(turned_away),
            "forced": self._outside["forced"],
            "rolled_out": self._outside["roll_out"],
            "other_seasons": self._outside["other_seasons"],
            "assigned": assigned,
            "late_outcomes": self._late_outcomes,
            "treatments": {
                name: cast(
                    TreatmentFlow, {key: counts[key] for key in TreatmentFlow.__annotations__}
                )
                for name, counts in zip(self._treatments, self._counts, strict=True)
            },
        }

    def _note_corrections(self, subject: Subject) -> None:
        for report, before in subject.revisions():
            self.corrections_in_all += 1
            if len(self.corrections) < MOST_CORRECTIONS:
                self.corrections.append(
                    {
                        "type": report.kind,
                        "subject": subject.id,
                        "treatment": self._treatments[subject.treatment],
                        "before": before,
                        "value": report.value,
                        "reason": report.reason,
                        "after_counting": report.is_late,
                    }
                )
