"""What one subject's reports make of one outcome, for the model of edition 2."""

from dataclasses import dataclass, field
from math import inf
from statistics import fmean
from typing import NamedTuple

STEPS = ("exclude", "include")


class SentReport(NamedTuple):
    kind: str  # an event's type, or "invalid"
    id: object = None
    value: float | None = None
    name: str | None = None  # of a further outcome
    time: int | None = None  # in milliseconds


@dataclass
class ReportHistory:
    reports: list = field(default_factory=list)  # those that were accepted
    too_early: set = field(default_factory=set)  # each one's kind and id
    has_late_outcome: bool = False

    @property
    def is_excluded(self):
        return [each.kind for each in self.reports if each.kind in STEPS][-1:] == ["exclude"]

    def offer(self, report, rules, arrived):
        """Returns "taken", "repeat", or the reason for refusing it."""
        kind, id, value = report[:3]
        valued = [each for each in self.reports if each.kind in ("outcome", "correction")]
        reuses_id = id is not None and (kind, id) in [each[:2] for each in valued]
        is_dated = kind == "outcome" and None not in (rules["window"], report.time, arrived)
        if is_dated and not reuses_id:
            start, end = (1000 * int(each.removesuffix("s")) for each in rules["window"])
            if not arrived + start <= report.time <= arrived + end:
                return "outside_window"
        is_repeat = report[:3] in [each[:3] for each in self.reports]
        if kind == "exclude" and id is None:
            is_repeat = self.is_excluded
        if (kind, id) in self.too_early or is_repeat:
            return "repeat"
        takes_one = rules["combine"] == "first" and "of" not in rules
        is_second = kind == "outcome" and valued and (takes_one or id is None)
        if is_second and id is None and value in [each.value for each in valued]:
            return "repeat"
        if reuses_id or is_second:
            return "conflicting_outcome"
        self.reports.append(report)
        return "taken"

    def total(self, rules):
        """The subject's outcome, before the range is applied."""
        corrected, replaced, later = [], [], []  # each has times and values
        for each in self.reports:
            if each.kind == "correction":
                replaced, later = replaced + later, []
                time = max((time for time, _ in replaced), default=-inf)
                corrected = [] if each.value is None else [(time, each.value)]
            elif each.value is not None:
                later.append(((rules["window"] and each.time) or -inf, each.value))
        if not corrected + later:
            return None
        values = [value for _, value in corrected + later]
        by_time = [value for _, value in sorted(corrected + later, key=lambda each: each[0])]
        weights = [len(replaced) or 1] * len(corrected) + [1] * len(later)
        return {
            "first": values[0] if corrected else by_time[0],
            "last": by_time[-1],
            "sum": sum(values),
            "max": max(values),
            "mean": fmean(values, weights),
            "count": sum(value for _, value in corrected) + len(later),
        }[rules["combine"]]
