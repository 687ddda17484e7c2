"""Made-up trials whose true differences are known, run through `Engine`."""

import json
import os
import random
from collections import Counter
from unittest.mock import patch

from stream_alloc import Engine
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import write_experiment


class Trial:
    """`outcome(treatment, covariates, batch, rng)` gives a value, or None for a missing one."""

    def __init__(self, outcome, seed=0, /, **design):
        self.table = e.definition(**{"edition": 2, "treatments": ["a", "b"], **design})
        self.experiment = e.Experiment.model_validate(self.table)
        self.secret = f"{e.SECRET} {seed}"
        self.engine = Engine(self.experiment, self.secret)
        self.rng, self._outcome = random.Random(seed), outcome
        self.events, self.outputs, self.rows, self.batch = [], [], [], 0
        self.bins = Counter()

    def send(self, event):
        self.events.append(event)
        self.outputs += (outputs := self.engine.handle(event))
        return outputs

    def run(self, batches, size, covariates=lambda rng: {}, allowed=lambda rng: None):
        for _ in range(batches):
            self.batch += 1
            for _ in range(size):
                self.enrol(covariates(self.rng), allowed(self.rng))
            self.send(e.boundary(self.batch))
        return self

    def enrol(self, covariates, allowed=None):
        subject = f"s{len(self.rows)}"
        [given] = self.send(e.arrival(subject, **covariates) | {"allowed": allowed})
        seen = covariates | ({"allowed": allowed} if allowed else {})
        value = self._outcome(given["treatment"], seen, self.batch, self.rng)
        self.send(e.outcome(subject, value))
        self.rows.append(given | {"outcome": value})
        self.bins[given["bin"]] += 1

    def finish(self):
        self.send(e.finish("end"))
        return self

    def saved(self, folder):
        """Runs its events again into a state folder, and gives the arguments that name that."""
        state = folder / "state"
        (folder / "events.jsonl").write_text("\n".join(map(json.dumps, self.events)))
        source = [write_experiment(folder / "trial.toml", **self.table), "--state", state]
        with patch.dict(os.environ, STREAM_ALLOC_SECRET=self.secret):
            invoke("run", *source, folder / "events.jsonl")
        (state / "secret").write_text(self.secret)  # a folder that held only this would be refused
        return source

    def comparison(self, group="all", treatment="b", **options):
        return find(self.engine.results(**options), group, treatment)


def find(results, group="all", treatment="b"):
    rows = results["comparisons"]
    [row] = [row for row in rows if (row["group"], row["treatment"]) == (group, treatment)]
    return row


def holds(interval, value):
    return interval[0] <= value <= interval[1]


def width(interval):
    return interval[1] - interval[0]
