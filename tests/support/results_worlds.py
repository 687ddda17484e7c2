"""Worlds with a known difference, run on the real policy and draws, a batch at a time."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from stream_alloc import Engine
from stream_alloc.analysis.comparisons import Comparer
from stream_alloc.analysis.evidence import gather
from stream_alloc.analysis.strata import PowerSums, StratumSums
from stream_alloc.engine.draws import Draws
from stream_alloc.engine.edition2.open_batches import BatchEntry, strata_of
from stream_alloc.engine.editions import policy_of
from stream_alloc.learning.learner import Learner
from stream_alloc.policy import Moments
from stream_alloc.policy.edition2.policy import PILOT_SUBJECTS
from stream_alloc.policy.edition2.pooled import Forecaster
from tests.support import events as e

ALLOCATIONS = {
    "turns 1": {"max_imbalance": 1},
    "turns 3, 2:1": {"ratio": {"a": 2}},
    "random": {"method": "random"},
    "thompson": {"method": "thompson"},
    "pooled": {"method": "pooled"},
    "holdout": {"holdout": 0.1},
}


@dataclass(frozen=True)
class World:
    """The effect of b, and each bin's level, go by bin. The bins' shares fall as 1, 1/2, 1/3..."""

    allocation: str
    effects: tuple = (0.08, -0.02)
    trend: float = 0.0  # the rise of the common level, from the first batch to the last
    noise: str = "binary"
    batches: int = 6
    size: int = 80
    missing: tuple = (0.0, 0.0)  # by treatment
    looks: int = 3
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
            base = np.full(self.size, 0.01) if self.noise == "rare" else 0.25 + 0.1 * (bins % 2)
            level = base + self.trend * batch / (self.batches - 1)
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
    experiment, policy = design(world), policy_of(design(world))
    draws, states = Draws(f"secret {seed}", experiment.name), defaultdict(policy.new_bin)
    periods, looks, has_eliminated = [], [], False
    learner, model = Learner(experiment) if world.allocation == "pooled" else None, None
    for batch, (bins, outcomes) in enumerate(world.subjects(seed), 1):
        arrivals = defaultdict(list)
        for bin, both in zip(bins, outcomes, strict=True):
            arrivals[bin].append(both)
        periods.append([])
        for bin, subjects in sorted(arrivals.items()):
            state = states[bin]
            state.forecast = model and model.forecast([f"g={bin}"])
            offer = policy.offer(state, [], None)
            entries = list(_randomise(policy, state, offer, partial(draws.draw, 1, bin), subjects))
            periods[-1].append(_stratum(f"g={bin}", offer.probabilities, entries))
            state.open_batches.append(batch)
            policy.count_batches(state, {batch: strata_of(entries)}.get)
            has_eliminated |= bool(policy.review(bin, state, []))
            for entry in (each for each in entries if learner and each.value is not None):
                learner.add([f"g={bin}"], entry.treatment, batch, Moments.repeated(entry.value, 1))
        if learner and learner.is_due and batch < world.batches:
            model = Forecaster(learner.fit())
        if not batch % (world.batches // world.looks):
            comparer = Comparer(experiment, 0.05, is_final=batch == world.batches)
            looks.append(comparer.measure(gather(experiment, periods.__iter__, 1, 0)).row)
    return looks, has_eliminated


def _randomise(policy, state, offer, draw, subjects):
    randomiser, rounds, size = policy.randomiser, state.rounds, 0
    for both in subjects:
        size = 1 if state.subjects == PILOT_SUBJECTS else size + 1
        chances = randomiser.chances(offer, rounds) if size <= policy.most_by_chances else None
        treatment = randomiser.draw(offer, rounds, draw(state.subjects))
        yield BatchEntry(
            treatment, state.subjects >= PILOT_SUBJECTS, None, chances, 1, both[treatment]
        )
        state.add_subjects(treatment, 1)


def _stratum(bin, chances, entries):
    values = [[entry.value for entry in entries if entry.treatment == each] for each in (0, 1)]
    known = [[value for value in each if value is not None] for each in values]
    return StratumSums(
        bin,
        {0: 0.0, 1: 0.0} | chances,
        len(entries),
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
