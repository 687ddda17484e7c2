"""Kevin Hillstrom's e-mail trial as a stream: batches of 500, outcomes two batches late."""

import csv
import random
import tomllib
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from tests.support.events import arrival, boundary, outcome

TRIALS = Path(__file__).parents[3] / "shared" / "trials"
BATCH, DELAY = 500, 2


class Hillstrom:
    def __init__(self, seed=0):
        if not (TRIALS / "hillstrom.csv").exists():
            import pytest  # the benchmarks use this module too, and have no pytest

            pytest.skip("the public trials are not in ../shared/trials")
        self.definition = tomllib.loads((TRIALS / "hillstrom.toml").read_text())
        with (TRIALS / "hillstrom.csv").open() as file:
            rows = list(csv.DictReader(file))
        random.Random(seed).shuffle(rows)
        self._seed, self._streams = seed, {}
        self.groups = [(row["mens"], row["womens"]) for row in rows]
        self._visits = defaultdict(lambda: defaultdict(list))
        for group, row in zip(self.groups, rows, strict=True):
            self._visits[group][row["segment"]].append(int(row["visit"]))

    def run(self, send):
        """`send` takes a batch's events, and returns its assignments."""
        batches = []
        for number in range(len(self.groups) // BATCH + DELAY):
            subjects = range(len(self.groups))[number * BATCH : (number + 1) * BATCH]
            events = [
                arrival(n, mens=self.groups[n][0], womens=self.groups[n][1]) for n in subjects
            ]
            if number >= DELAY:
                events += map(self._outcome, batches[number - DELAY])
            given = send([*events, boundary(f"b{number + 1}")])
            batches.append(sorted(given, key=lambda each: int(each["subject"])))

    def check(self, assignments, eliminations):
        """Assert what must hold, and return regret as a share of an even split's."""
        assert sorted(int(each["subject"]) for each in assignments) == list(range(64_000))
        assert all(each["batch"] == int(each["subject"]) // BATCH + 1 for each in assignments)
        without_email = [each["bin"] for each in eliminations if each["treatment"] == "No E-Mail"]
        assert sorted(without_email) == sorted({each["bin"] for each in assignments})
        assert len(without_email) == 3
        gaps = {}
        for group, cells in self._visits.items():
            means = {treatment: fmean(visits) for treatment, visits in cells.items()}
            gaps[group] = {name: max(means.values()) - mean for name, mean in means.items()}
        regret = sum(gaps[self.groups[int(a["subject"])]][a["treatment"]] for a in assignments)
        share = regret / sum(fmean(gaps[group].values()) for group in self.groups)
        print(f"regret {regret:.1f}, which is {share:.3f} of an even split's")
        print([(each["bin"], each["treatment"], each["batch"]) for each in eliminations])
        assert share <= 0.2
        return share

    def _outcome(self, assignment):
        # A stream for each cell, so that the order in which Kafka merges a batch does not matter.
        group, treatment = cell = self.groups[int(assignment["subject"])], assignment["treatment"]
        if cell not in self._streams:
            self._streams[cell] = random.Random(f"{self._seed} {cell}")
        visit = self._streams[cell].choice(self._visits[group][treatment])
        return outcome(assignment["subject"], visit)
