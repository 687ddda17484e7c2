"""Worlds with a known difference, run on the real allocator without the intake or a replay."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from stream_alloc import Engine
from stream_alloc.analysis.comparisons import Comparer
from stream_alloc.analysis.evidence import gather
from stream_alloc.analysis.groups import groups_of
from stream_alloc.analysis.strata import PowerSums, Stratum
from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.items import ControlItem, Enrol, Observe, OutcomeItem
from stream_alloc.engine.state import State
from stream_alloc.log.draws import draw_of
from tests.support import events as e

ALLOCATIONS = {
    "turns 1": {"max_imbalance": 1},
    "turns 3, 2:1": {"ratio": {"a": 2}},
    "random": {"method": "random"},
    "thompson": {"method": "thompson"},
    "holdout": {"holdout": 0.1},
}


@dataclass(frozen=True)
class World:
    """The effect of b, and each bin's level, go by bin. The bins' shares fall as 1, 1/2, 1/3..."""

    allocation: str
    effects: tuple = (0.08, -0.02)
    trend: float = 0.0  # the rise of the common level, from the first batch to the last
    noise: str = "binary"
    batches: int = 8
    size: int = 80
    missing: tuple = (0.0, 0.0)  # by treatment
    looks: int = 4
    name: str = field(default="", compare=False)

    @property
    def shares(self):
        sizes = 1 / np.arange(1, len(self.effects) + 1)
        return sizes / sizes.sum()

    @property
    def truth(self):
        return float(self.shares @ self.effects)

    def subjects(self, seed):
        """For each batch: the subjects' bins, and their outcomes under each treatment."""
        rng = np.random.default_rng(seed)
        for batch in range(self.batches):
            bins = rng.choice(len(self.effects), self.size, p=self.shares)
            base = 0.01 if self.noise == "rare" else 0.25 + 0.1 * (bins % 2)
            level = base + self.trend * batch / (self.batches - 1) + 0 * bins
            means = np.array([level, level + np.array(self.effects)[bins]])
            if self.noise == "lognormal":
                values = means * rng.lognormal(-0.5, 1, means.shape)
            else:
                values = (rng.random(means.shape) < means).astype(float)
            is_lost = rng.random(means.shape) < np.array(self.missing)[:, None]
            yield bins.tolist(), np.where(is_lost, None, values).T.tolist()


@cache
def design(world):
    return e.experiment(
        edition=2,
        treatments=["a", "b"],
        allocation=ALLOCATIONS[world.allocation],
        covariates={"g": {"levels": list(range(len(world.effects)))}},
        elimination={"rule": "asymptotic" if world.noise == "lognormal" else "anytime"},
    )


def run(world, seed):
    """The overall comparison at each look, the last of them final, and whether b or a went."""
    experiment = design(world)
    allocator = edition_of(experiment).allocator(experiment, f"secret {seed}", State())
    periods, looks, events, labels = [], [], [], {}
    for batch, (bins, outcomes) in enumerate(world.subjects(seed), 1):
        values, draws = defaultdict(lambda: ([], [])), {}
        for number, (bin, both) in enumerate(zip(bins, outcomes, strict=True)):
            allocator.apply(enrol := Enrol(0, f"{batch} {number}", bin, False), given := [])
            treatment = int(given[0]["treatment"] == "b")
            report = OutcomeItem(0, None, enrol.subject, both[treatment])
            allocator.apply(Observe(0, bin, report), events)
            values[bin][treatment].append(both[treatment])
            if bin not in draws:
                draws[bin], labels[bin] = draw_of(allocator, enrol), given[0]["bin"]
        allocator.apply(ControlItem(0, None, "boundary", str(batch)), events)
        periods.append([_stratum(labels[b], draws[b], values[b]) for b in sorted(values)])
        if not batch % (world.batches // world.looks):
            comparer = Comparer(experiment, 0.05, is_final=batch == world.batches)
            everyone = groups_of(experiment, list(labels.values()))[0]
            looks.append(comparer.compare(everyone, 1, gather(experiment, periods.__iter__)[1]))
    return looks, any(event["type"] == "elimination" for event in events)


def _stratum(bin, draw, values):
    known = [[value for value in each if value is not None] for each in values]
    return Stratum(
        bin,
        dict(draw.chances),
        sum(map(len, values)),
        {treatment: PowerSums.of(each, 4) for treatment, each in enumerate(known) if each},
        {treatment: each.count(None) for treatment, each in enumerate(values)},
    )


def run_through_the_engine(world, seed):
    """The same subjects and draws as `run`, and so the same last look."""
    engine = Engine(design(world), f"secret {seed}")
    for batch, (bins, outcomes) in enumerate(world.subjects(seed), 1):
        for number, (bin, both) in enumerate(zip(bins, outcomes, strict=True)):
            [given] = engine.handle(e.arrival(f"{batch} {number}", g=bin))
            engine.handle(e.outcome(given["subject"], both[given["treatment"] == "b"]))
        engine.handle((e.finish if batch == world.batches else e.boundary)(batch))
    return engine.results()["comparisons"][0]
