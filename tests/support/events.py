"""Short ways to write experiments and events."""

import random
from collections import defaultdict

from stream_alloc import Experiment

SECRET = "a secret for tests"
GROUPS = {"group": {"levels": ["x", "y", "z"]}}


def definition(**changes):
    table = {"name": "trial", "treatments": ["a", "b", "c"], "outcome": {"deadline": 1}} | changes
    if table.get("edition") == 2:
        table["outcome"] = {"deadline": 1, "missing": "ignore"} | table["outcome"]
    return table


def experiment(**changes):
    return Experiment.model_validate(definition(**changes))


def arrival(subject, **covariates):
    return {"type": "arrival", "subject": subject, "covariates": covariates}


def outcome(subject, value, **more):
    return {"type": "outcome", "subject": subject, "value": value, **more}


def correction(subject, id, value, **more):
    return {"type": "correction", "subject": subject, "id": id, "value": value, **more}


def exclude(subject, **more):
    return {"type": "exclude", "subject": subject, **more}


def include(subject, id, **more):
    return {"type": "include", "subject": subject, "id": id, **more}


def boundary(id):
    return {"type": "boundary", "id": id}


def withdraw(id, treatment):
    return {"type": "withdraw", "id": id, "treatment": treatment}


def reinstate(id, treatment):
    return {"type": "reinstate", "id": id, "treatment": treatment}


def restart(id):
    return {"type": "restart", "id": id}


def amend(id, table, **more):
    return {"type": "amend", "id": id, "experiment": table, **more}


def finish(id, **more):
    return {"type": "finish", "id": id, **more}


def ship(id, treatment=None, **more):
    return {"type": "ship", "id": id, **({"treatment": treatment} if treatment else {}), **more}


def rules(otherwise, **treatments):
    """A ship's rules for GROUPS: a treatment for each named level, and one for the rest."""
    found = [
        {"conditions": [{"covariate": "group", "parts": [f"group={level}"]}], "treatment": name}
        for level, name in treatments.items()
    ]
    return [*found, {"conditions": [], "treatment": otherwise}]


def pause(id, **more):
    return {"type": "pause", "id": id, **more}


def resume(id):
    return {"type": "resume", "id": id}


def topic_of(event):
    reports = dict.fromkeys(("outcome", "correction", "exclude", "include"), "outcomes")
    return {"arrival": "arrivals", **reports}.get(event["type"], "control")


def handle_all(engine, events):
    return [output for event in events for output in engine.handle(event)]


def of_type(outputs, kind):
    return [output for output in outputs if output["type"] == kind]


def reasons(outputs):
    return [output["reason"] for output in of_type(outputs, "rejection")]


def totals(statuses):
    """The four counts, summed over bins and treatments."""
    cells = [cell for status in statuses for cell in status["treatments"].values()]
    counts = ("assigned", "counted", "pending", "missing")
    return {count: sum(cell[count] for cell in cells) for count in counts}


def by_id(outputs):
    """One event for each id, after checking that the repeats are identical."""
    found = defaultdict(list)
    for output in outputs:
        found[output["id"]].append(output)
    assert not [copies for copies in found.values() if any(c != copies[0] for c in copies)]
    return {id: copies[0] for id, copies in found.items()}


def messy_stream(seed, length, subjects=None):
    """Events for an experiment with GROUPS: repeats, conflicts, early, late and invalid ones."""
    rng = random.Random(seed)
    subjects = subjects or length // 3
    events = []
    for step in range(length):
        number = max(0, step * subjects // length + rng.randint(-8, 3))
        subject, chance = f"s{number}", rng.random()
        group = "xyz"[number % 3] if rng.random() < 0.95 else rng.choice("xyzq")
        value = number % 5 / 4 if rng.random() < 0.9 else rng.choice([None, 0.1, 7])
        if chance < 0.5:
            events.append(arrival(subject, group=group))
        elif chance < 0.92:
            events.append(outcome(subject, value))
        elif chance < 0.97:
            events.append(boundary(f"b{step // 3}"))
        elif chance < 0.997:
            action = rng.choice([withdraw, withdraw, reinstate, reinstate, reinstate])
            events.append(action(f"c{step}", rng.choice("abcq")))
        else:
            events.append(restart(f"r{step}"))
    return events


def model(batch, effects, season=1, parts=("group=x", "group=y", "group=z"), error=10):
    """As a learner would send it for GROUPS. `effects` has a row for each part."""
    treatments = [*"abcd"][: len(effects[0])]
    term = {"factors": [0], "effects": effects, "errors": [[error] * len(treatments)] * len(parts)}
    head = {"type": "model", "season": season, "batch": batch, "outcomes": 100, "unit": 0.001}
    return head | {"treatments": treatments, "factors": [list(parts)], "terms": [term]}
