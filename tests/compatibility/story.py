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
_FURTHER = {
    "crash": {"better": "lower", "combine": "max", "missing": 0, "guardrail": "warn", "margin": 0},
    "orders": {"of": "revenue", "combine": "count", "range": [0, 5], "missing": 0},
    "basket": {"of": "revenue", "combine": "mean", "range": [0, 10], "missing": "ignore"},
    "order_value": {"ratio": ["revenue", "orders"]},
}
_START, _DAY = 1_772_445_600, 86_400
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
if "outcomes" in Experiment.model_fields:  # a release of format 2 records this story too
    DESIGNS["random"] = Design(
        {
            "outcome": _SUMS | {"name": "revenue", "window": "2d", "baseline": "before"},
            "outcomes": _FURTHER,
            "covariates": e.GROUPS | _SITES,
            "allocation": {"method": "random"},
            "enrolment": {"layer": "checkout", "traffic": [0.1, 0.8]},
            "stopping": {"subjects": 10_000, "drop_losers": True},
            "ignored_fields": ["age"],
        },
        finishes_in=None,
        stored_after=9,
    )


def definition(method, **changes):
    """The table of the story's experiment file."""
    return e.definition(edition=2, **DESIGNS[method].tables | changes)


def tell(table, send, store):
    """Play the story. `send(events)` returns the assignments so far, and `store` is called once."""
    method = table["allocation"].get("method", "turns")
    design, rng = DESIGNS[method], random.Random(method)
    is_format_3, slow_reports = "outcomes" in table, []
    for batch in range(1, BATCHES + 1):
        arrivals = _arrivals(rng, batch)
        if is_format_3:
            arrivals = [_dated_arrival(each, batch) for each in arrivals]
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
        reports += _revisions(batch)
        send(_with_further_reports(reports, batch) if is_format_3 else reports)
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


def _dated_arrival(arrival, batch):
    covariates = arrival["covariates"] | {"before": len(arrival["subject"]) + batch % 3}
    return arrival | {"covariates": covariates, "time": _START + batch * _DAY, "by": "web"}


def _with_further_reports(reports, batch):
    """Add the other outcomes and revisions, and date each within its window but for one."""
    reports = [
        *reports,
        *(e.outcome(f"{batch}.{n}", 1, id="crash", name="crash") for n in range(0, 50, 7)),
        e.correction(f"{batch}.7", "no crash", 0, name="crash"),
        {"type": "correction", "subject": f"{batch}.8", "id": "bin", "covariates": {"group": "z"}},
        e.include(f"{batch - 1}.2", "rejoined", by="Dr A", unread=True),
    ]
    dated = [
        each | {"time": _START + (int(each["subject"].partition(".")[0]) + 1) * _DAY}
        for each in reports
    ]
    return [*dated, e.outcome(f"{batch}.9", 3, id="old", time=_START, currency="EUR")]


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
    if "outcomes" in table:
        amended["enrolment"]["traffic"] = [0, 0.9]
        amended["outcomes"]["rating"] = {"range": [1, 5], "missing": "ignore"}
        by_batch |= {
            3: [e.pause("no stock", by="Dr A")],
            4: [e.resume("stock")],
            10: [e.ship("by group", rules=e.rules("a", x="d"))],
            11: [e.ship("to all", "b", everyone=True)],
        }
    return by_batch.get(batch, [])
