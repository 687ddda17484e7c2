"""Worlds with many covariates and three treatments. Outcomes are binary, and two batches late."""

import csv
import random
from collections import defaultdict, deque
from functools import cache, partial
from itertools import count
from statistics import fmean
from typing import NamedTuple

from stream_alloc import Engine, Experiment
from tests.support.hillstrom import TRIALS

TREATMENTS = ["a", "b", "c"]
DELAY = 2


class Person(NamedTuple):
    covariates: dict
    rates: tuple  # of success, by treatment
    luck: float  # the outcome is 1 if this is below the rate


class World(NamedTuple):
    covariates: dict
    batch: int
    people: list

    def definition(self, **changes):
        return {
            "edition": 2,
            "name": "world",
            "treatments": TREATMENTS,
            "outcome": {"deadline": DELAY, "missing": "ignore"},
            "allocation": {"method": "pooled"},
            "covariates": self.covariates,
        } | changes

    def batches(self):
        return (self.people[n : n + self.batch] for n in range(0, len(self.people), self.batch))

    def regret(self, given):
        pairs = zip(self.people, given, strict=True)
        return sum(max(person.rates) - person.rates[each] for person, each in pairs)


def through_engine(world, engine):
    """Each person's treatment. A batch's outcomes are known two boundaries after its own."""
    handle, given, waiting, subjects = engine.handle, [], deque(), count()
    for number, batch in enumerate(world.batches()):
        waiting.append(outcomes := [])
        for person, subject in zip(batch, subjects, strict=False):
            arrival = {"type": "arrival", "subject": subject, "covariates": person.covariates}
            given.append(treatment := TREATMENTS.index(handle(arrival)[0]["treatment"]))
            value = int(person.luck < person.rates[treatment])
            outcomes.append({"type": "outcome", "subject": subject, "value": value})
        for outcome in waiting.popleft() if number >= DELAY else ():
            handle(outcome)
        handle({"type": "boundary", "id": number})
    return given


def engine_for(world, seed, **changes):
    return Engine(Experiment.model_validate(world.definition(**changes)), secret=f"run {seed}")


def uniform(effects, seed, subjects=20_000, batch=100, covariates=6, trend=0.0):
    """The common rate climbs by `trend` from the first subject to the last."""
    rng, people = random.Random(seed), []
    for number in range(subjects):
        x = [rng.randrange(4) for _ in range(covariates)]
        base = 0.25 + 0.05 * x[0] + 0.03 * x[3] + trend * number / subjects
        rates = tuple(base + effect for effect in effects(x))
        people.append(Person({f"x{n}": part for n, part in enumerate(x)}, rates, rng.random()))
    return World({f"x{n}": {"cuts": [1, 2, 3]} for n in range(covariates)}, batch, people)


def alike(x):
    return 0, 0.05, 0.10


def additive(x):
    _, x1, x2, _, x4, *_ = (part - 1.5 for part in x)
    return 0, 0.06 * x1 + 0.04 * x2, 0.05 * x4 - 0.03 * x1


def crossed(x):
    return 0, 0.12 if (x[1] > 1) == (x[2] > 1) else -0.12, -0.05


def _shuffled(covariates, batch, rows, seed):
    rng = random.Random(seed)
    people = [Person(*row, rng.random()) for row in rng.sample(rows, len(rows))]
    return World(covariates, batch, people)


@cache
def _table(name):
    with (TRIALS / name).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def warfarin(seed):
    """The outcome is 1 if the band of weekly doses holds the patient's true one."""
    rows = []
    for row in _table("warfarin.csv"):
        row = {key: None if value in ("", "NA") else value for key, value in row.items()}
        dose = float(row["Therapeutic Dose of Warfarin"])
        covariates = {
            "age": row["Age"] and int(row["Age"][:2]),
            "weight": row["Weight (kg)"] and float(row["Weight (kg)"]),
            "height": row["Height (cm)"] and float(row["Height (cm)"]),
            "race": row["Race"],
            "vkorc1": row["VKORC1 -1639 consensus"],
            "cyp2c9": row["CYP2C9 consensus"],
            "amiodarone": row["Amiodarone (Cordarone)"],
        }
        rows.append((covariates, (dose < 21, 21 <= dose <= 49, dose > 49)))
    design = {
        "age": {"cuts": [50, 65, 80]},
        "weight": {"cuts": [60, 75, 95]},
        "height": {"cuts": [160, 175]},
        "race": _levels(rows, "race"),
        "vkorc1": _levels(rows, "vkorc1"),
        "cyp2c9": {"levels": ["*1/*1", "*1/*2"], "allow_other": True},
        "amiodarone": _levels(rows, "amiodarone"),
    }
    design = {name: each | {"allow_missing": True} for name, each in design.items()}
    return _shuffled(design, 20, rows, seed)


def email(seed):
    """Hillstrom's customers. A visit is as likely as among those alike in `mens` and `womens`."""
    table, visits = _table("hillstrom.csv"), defaultdict(list)
    for row in table:
        visits[row["mens"], row["womens"], row["segment"]].append(int(row["visit"]))
    rates = {key: fmean(each) for key, each in visits.items()}
    segments = sorted({row["segment"] for row in table})
    levels = ("mens", "womens", "zip_code", "newbie", "channel")
    rows = [
        (
            {name: row[name] for name in levels}
            | {name: float(row[name]) for name in ("recency", "history")},
            tuple(rates[row["mens"], row["womens"], segment] for segment in segments),
        )
        for row in table
    ]
    design = {"recency": {"cuts": [4, 7, 10]}, "history": {"cuts": [100, 200, 500]}}
    return _shuffled(design | {name: _levels(rows, name) for name in levels}, 500, rows, seed)


def _levels(rows, name):
    return {"levels": sorted({covariates[name] for covariates, _ in rows} - {None})}


WORLDS = {
    "warfarin": warfarin,
    "e-mail": email,
    "alike": partial(uniform, alike),
    "additive": partial(uniform, additive),
    "crossed": partial(uniform, crossed),
    "additive, with a trend": partial(uniform, additive, trend=0.3),
}
