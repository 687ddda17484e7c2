"""A short experiment of edition 2, in which everything happens that users' records hold."""

import random
from copy import deepcopy
from typing import NamedTuple

from stream_alloc import Engine, Experiment
from tests.support import events as e

SUBJECTS_A_BATCH = 50
BATCHES = 12
_SITES = {"site": {"levels": ["north", "south"], "use": "balance"}}
_AGES = {"age": {"cuts": [50], "allow_missing": True}}
_SUMS = {"range": [0, 10], "deadline": 1, "combine": "sum", "missing": 0}
_TYPICAL_TOTALS = {"a": 5, "b": 8.5, "c": 1, "d": 6}


class Design(NamedTuple):
    """How the story goes under one allocation."""

    tables: dict
    finishes_in: int | None  # the batch that a `finish` closes
    stored_after: int  # the batch after whose arrivals a store or a folder is put on record


DESIGNS = {
    "turns": Design(
        {"outcome": _SUMS, "covariates": e.GROUPS | _SITES, "allocation": {"holdout": 0.1}},
        finishes_in=10,
        stored_after=11,
    ),
    "thompson": Design(
        {
            "outcome": _SUMS | {"missing": "ignore", "better": "lower"},
            "covariates": e.GROUPS,
            "allocation": {"method": "thompson", "min_probability": 0.05},
        },
        finishes_in=None,
        stored_after=9,
    ),
    "pooled": Design(
        {
            "outcome": _SUMS,
            "covariates": e.GROUPS | _AGES,
            "allocation": {"method": "pooled", "min_probability": 0.05},
        },
        finishes_in=11,
        stored_after=9,
    ),
}


def definition(method, **changes):
    """The table of the story's experiment file."""
    return e.definition(edition=2, **DESIGNS[method].tables | changes)


def tell(table, send, store):
    """Play the story. `send(events)` returns the assignments so far, and `store` is called once."""
    method = table["allocation"].get("method", "turns")
    design, rng = DESIGNS[method], random.Random(method)
    slow_reports = []
    for batch in range(1, BATCHES + 1):
        arrivals = _arrivals(rng, batch)
        treatments = {each["subject"]: each["treatment"] for each in send(arrivals)}
        if batch == design.stored_after:
            store()
        reports, delayed = slow_reports, []
        for subject in (each["subject"] for each in arrivals[:SUBJECTS_A_BATCH]):
            if subject in treatments:
                first, *others = _outcomes(rng, subject, treatments[subject])
                if rng.random() < 0.92:
                    reports.append(first)
                    delayed += others
        slow_reports = delayed
        send(reports + _revisions(batch))
        if batch == design.finishes_in:
            send([e.finish("end", roll_out=True, reason="enough is known")])
        else:
            send([e.boundary(f"batch {batch}")])
        for intervention in _interventions(table, batch):
            send([intervention])


def events_of(table):
    """The story's events before it is stored, and after."""
    engine = Engine(Experiment.model_validate(table), secret=e.SECRET)
    parts, assignments = [[]], []

    def send(events):
        parts[-1] += events
        assignments.extend(e.of_type(e.handle_all(engine, events), "assignment"))
        return assignments

    tell(table, send, store=lambda: parts.append([]))
    return parts


def _arrivals(rng, batch):
    """New subjects, then one who returns and one who fits no bin."""
    groups = "xxxxxxyyz" if batch <= 6 else "xxxxxxyyzw"
    arrivals = [
        e.arrival(
            f"{batch}.{number}",
            group=rng.choice(groups),
            site=rng.choice(["north", "south"]),
            age=rng.choice([30, 30, 30, 70, 70, 70, 70, None]),
        )
        for number in range(SUBJECTS_A_BATCH)
    ]
    for each in arrivals[10:14]:
        each["allowed"] = rng.sample("abc", 2)
    arrivals[14]["forced"] = rng.choice("ab")
    return [*arrivals, arrivals[0], e.arrival(f"{batch}.stray", group="q")]


def _outcomes(rng, subject, treatment):
    """One to three purchases, whose total is sometimes beyond the range."""
    total, count = max(0, rng.gauss(_TYPICAL_TOTALS[treatment], 1.2)), rng.choice([1, 1, 2, 3])
    return [e.outcome(subject, round(total / count, 1), id=f"order {n}") for n in range(count)]


def _revisions(batch):
    """Changes to the open batch, and to one that has been counted."""
    events = [
        e.correction(f"{batch}.1", "fix", 2.5, reason="typed wrongly"),
        e.exclude(f"{batch}.2", reason="withdrew consent"),
        e.outcome(f"{batch}.unknown", 1, id="order 0"),
    ]
    if batch > 2:
        counted = batch - 2
        events += [
            e.correction(f"{counted}.3", "refund", 0),
            e.exclude(f"{counted}.4"),
            e.outcome(f"{counted}.5", 1, id="late"),
        ]
    return events


def _interventions(table, batch):
    """What an operator does once the batch has closed."""
    amended = deepcopy(table)
    amended["treatments"].append("d")
    amended["covariates"]["group"]["levels"].append("w")
    by_batch = {
        2: [e.restart("season 2")],
        6: [e.amend("add d", amended, reason="a fourth treatment, and a new group")],
        7: [e.withdraw("stop b", "b") | {"reason": "out of stock"}],
        8: [e.reinstate("b again", "b"), e.withdraw("stop c", "c")],
    }
    return by_batch.get(batch, [])
