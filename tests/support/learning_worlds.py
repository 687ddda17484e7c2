"""Worlds for `early`, `forget` and `learner = 2`. Only purchases are reported, late."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stream_alloc import Engine, Experiment
from tests.support.events import boundary, outcome

NAMES = "abc"


class Shop(NamedTuple):
    rates: Callable  # of purchases under each treatment, given the batch and the group
    delays: tuple  # by treatment: a function of a generator and a size
    deadline: int
    batches: int
    batch_size: int
    groups: int = 1
    orders: int = 1  # a subject has so many chances to buy, and the outcome is what it spends

    def definition(self, **allocation):
        spending = {"combine": "sum", "range": [0, 100 * self.orders]} if self.orders > 1 else {}
        covariates = {"group": {"levels": list(range(self.groups))}} if self.groups > 1 else {}
        return {
            "edition": 2,
            "name": "shop",
            "treatments": list(NAMES[: len(self.delays)]),
            "outcome": {"deadline": self.deadline, "missing": 0, **spending},
            "allocation": {"method": "pooled", **allocation},
            "covariates": covariates,
        }

    def engine(self, seed, state=None, **allocation):
        experiment = Experiment.model_validate(self.definition(**allocation))
        return Engine(experiment, f"run {seed}", state)

    def purchases(self, seed, batch, group, treatment, subjects):
        """Each purchase's subject, delay and value. Under one seed all contenders meet the same."""
        rng = np.random.default_rng([seed, batch, group, treatment])
        size = self.batch_size * self.orders
        luck, delays = rng.random(size), self.delays[treatment](rng, size)
        values = rng.integers(1, 100, size) if self.orders > 1 else np.ones(size, int)
        for each in np.flatnonzero(luck < self.rates(batch, group)[treatment]).tolist():
            if each // self.orders < len(subjects) and delays[each] <= self.deadline:
                yield subjects[each // self.orders], int(delays[each]), int(values[each])


class InEngine:
    """A contender: it assigns a batch, and then takes the purchases that come before a boundary."""

    def __init__(self, engine):
        self.engine, self.announcements = engine, []

    def assign(self, arrivals):
        return [NAMES.index(self.engine.handle(each)[0]["treatment"]) for each in arrivals]

    def close(self, batch, purchases):
        for each in purchases:
            self.engine.handle(each)
        caused = self.engine.handle(boundary(batch))
        self.announcements += (each for each in caused if each["type"] == "control")


def play(shop, seed, contender, *, to_the_deadline=False):
    """Run the shop, and return the regret in purchases for each chance to buy."""
    coming, regret = defaultdict(list), 0.0
    for batch in range(1, shop.batches + 1):
        subjects = range((batch - 1) * shop.batch_size, batch * shop.batch_size)
        arrivals = [{"type": "arrival", "subject": each} for each in subjects]
        for each in arrivals if shop.groups > 1 else ():
            each["covariates"] = {"group": each["subject"] % shop.groups}
        given = defaultdict(list)
        for subject, treatment in zip(subjects, contender.assign(arrivals), strict=True):
            given[subject % shop.groups, treatment].append(subject)
        for (group, treatment), some in given.items():
            rates = shop.rates(batch, group)
            regret += len(some) * (max(rates) - rates[treatment])
            purchases = shop.purchases(seed, batch, group, treatment, some)
            for number, (subject, delay, value) in enumerate(purchases):
                named = {"id": number} if shop.orders > 1 else {}
                coming[batch + delay].append(outcome(subject, value) | named)
        contender.close(batch, coming.pop(batch, []))
    for batch in range(shop.deadline if to_the_deadline else 0):
        contender.close(shop.batches + 1 + batch, coming.pop(shop.batches + 1 + batch, []))
    return regret


def geometric(mean):
    return lambda rng, size: rng.geometric(1 / (1 + mean), size) - 1


def between(soonest, latest):
    return lambda rng, size: rng.integers(soonest, latest, size, endpoint=True)


def steady(*rates):
    return lambda batch, group: rates


def changing(before, after, at):
    return lambda batch, group: before if batch < at else after


def _daily(rates, delays, deadline, orders=1):
    return Shop(steady(*rates), tuple(delays), deadline, 60, 1000, orders=orders)


def _changing(*after):
    return Shop(changing((0.10, 0.12, 0.15), after, 101), (between(2, 2),) * 3, 2, 200, 500)


def _exceptional(batch, group):
    return 0.30, 0.35 if group == 5 else 0.25


SHOPS = {
    "same, 14": _daily((0.04, 0.05, 0.06), [geometric(3)] * 3, 14),
    "same, 28": _daily((0.04, 0.05, 0.06), [geometric(3)] * 3, 28),
    "sooner": _daily((0.05, 0.05, 0.065), map(geometric, (0.5, 3, 6)), 28),
    "cliff": _daily((0.05, 0.05, 0.065), [geometric(3), geometric(3), between(27, 28)], 28),
    "sums": _daily((0.04, 0.05, 0.06), [geometric(3)] * 3, 28, orders=3),
    "steady": _changing(0.10, 0.12, 0.15),
    "best falls": _changing(0.10, 0.12, 0.09),
    "worst rises": _changing(0.18, 0.12, 0.15),
    "exception": Shop(_exceptional, (between(0, 0),) * 2, 0, 200, 480, groups=6),
}
