"""The contract as one plain loop, sharing no code with the product."""

from collections import Counter, defaultdict
from statistics import fmean

import pytest

from tests.support.edition2_model import subject_of
from tests.support.events import by_id, of_type, topic_of


class Model:
    """For streams like `messy_stream`: groups x, y and z, and outcomes from 0 to 1."""

    def __init__(self, events, deadline, treatments="abc"):
        self.enrolled = {}  # subject: bin, batch, season, and the treatments withdrawn then
        self.counted = {}
        self.rejected = Counter()
        self._deadline, self._treatments = deadline, set(treatments)
        self._batch = self._season = 1
        self._withdrawn, self._controls, self._values, self._waiting = frozenset(), {}, {}, {}
        for event in events:
            {"arrival": self._arrive, "outcome": self._report}.get(event["type"], self._control)(
                event
            )

    def check(self, outputs):
        """Call when every batch is past its deadline."""
        outputs = list(by_id(outputs).values())
        given = {each["subject"]: each for each in of_type(outputs, "assignment")}
        assert len(given) == len(of_type(outputs, "assignment"))
        assert given.keys() == self.enrolled.keys()
        cells = defaultdict(list)
        for subject, (bin, batch, season, withdrawn) in self.enrolled.items():
            assert (given[subject]["bin"], given[subject]["batch"]) == (bin, batch)
            assert given[subject]["treatment"] not in withdrawn
            cells[bin, season, given[subject]["treatment"]].append(self.counted.get(subject))

        rejections = of_type(outputs, "rejection")
        assert Counter((each["reason"], each["subject"]) for each in rejections) == self.rejected

        statuses = sorted(
            of_type(outputs, "status"), key=lambda each: int(each["id"].split(":")[-2])
        )
        final = {
            (status["bin"], status["season"], name): cell
            for status in statuses
            for name, cell in status["treatments"].items()
        }
        assert cells.keys() <= final.keys()
        for key, cell in final.items():
            values = [value for value in cells[key] if value is not None]
            counts = [cell[count] for count in ("assigned", "counted", "pending", "missing")]
            assert counts == [len(cells[key]), len(values), 0, len(cells[key]) - len(values)]
            assert cell["mean"] == (pytest.approx(fmean(values)) if values else None)

    def _arrive(self, event):
        subject, group = event["subject"], event["covariates"]["group"]
        if group not in "xyz":
            self.rejected["invalid_event", subject] += 1
        elif subject not in self.enrolled:
            self.enrolled[subject] = (f"group={group}", self._batch, self._season, self._withdrawn)
            if self._waiting.pop(subject, None):
                self.counted[subject] = self._values[subject]
        elif self.enrolled[subject][0] != f"group={group}":
            self.rejected["conflicting_arrival", subject] += 1

    def _report(self, event):
        subject, value = event["subject"], event["value"]
        if value is not None and not 0 <= value <= 1:
            self.rejected["invalid_event", subject] += 1
        elif subject in self._values:
            if self._values[subject] != value:
                self.rejected["conflicting_outcome", subject] += 1
        elif subject not in self.enrolled:
            self._values[subject], self._waiting[subject] = value, self._batch
        else:
            self._values[subject] = value
            _, batch, season, _ = self.enrolled[subject]
            if season == self._season and self._batch <= batch + self._deadline:
                self.counted[subject] = value
            else:
                self.rejected["late_outcome", subject] += 1

    def _control(self, event):
        if "treatment" in event and event["treatment"] not in self._treatments:
            self.rejected["invalid_event", None] += 1
            return
        if event["id"] in self._controls:
            return
        self._controls[event["id"]] = event
        if event["type"] == "boundary":
            for subject, batch in list(self._waiting.items()):
                if batch + self._deadline == self._batch:
                    del self._waiting[subject], self._values[subject]
                    self.rejected["unknown_subject", subject] += 1
            self._batch += 1
        elif event["type"] == "restart":
            self._season += 1
        elif event["type"] == "reinstate":
            self._withdrawn -= {event["treatment"]}
        elif self._withdrawn | {event["treatment"]} == self._treatments:
            self.rejected["last_treatment", None] += 1
        else:
            self._withdrawn |= {event["treatment"]}


def partition_chooser(events, rng, partitions):
    """Any partition, except that a subject's conflicting events keep their order in one."""
    versions = defaultdict(set)
    for event in (event for event in events if topic_of(event) != "control"):
        versions[topic_of(event), subject_of(event)].add(repr(event))
    homes = {key: rng.randrange(60) for key, seen in versions.items() if len(seen) > 1}

    def choose(event, topic):
        return homes.get((topic, subject_of(event)), rng.randrange(60)) % partitions[topic]

    return choose
