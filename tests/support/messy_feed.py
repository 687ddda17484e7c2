"""A stream of every kind of event that edition 2 takes, with the faults that real feeds have."""

import random
from copy import deepcopy

from tests.support import events as e

SITES = {"site": {"levels": ["north", "south"], "use": "balance", "allow_missing": True}}
POLICIES = [
    {},
    {"expected_subjects": 10, "elimination": {"rule": "paper", "gamma": 0.003}},
    {"elimination": {"rule": "asymptotic"}, "allocation": {"method": "random", "holdout": 0.2}},
    {"allocation": {"method": "thompson"}},
    {"allocation": {"ratio": {"b": 2}, "max_imbalance": 1}},
    {"allocation": {"method": "pooled", "min_probability": 0.05}},
]
LONGEST_DEADLINE = 3


def messy_definition(seed):
    """The table of an experiment file, for `messy_feed`."""
    rng = random.Random(f"definition {seed}")
    outcome = {
        "range": [0, 1],
        "deadline": rng.randint(0, LONGEST_DEADLINE),
        "missing": rng.choice(["ignore", 0]),
        "combine": rng.choice(["first", "first", "last", "sum", "max"]),
        "beyond_range": rng.choice(["clip", "clip", "reject"]),
    }
    covariates = e.GROUPS | rng.choice([{}, SITES])
    return e.definition(edition=2, outcome=outcome, covariates=covariates, **rng.choice(POLICIES))


def messy_feed(seed, length, table, control_share=0.1):
    """Events for `table`, which has GROUPS and a range of 0 to 1. It ends past every deadline.

    Amendments are made from the table, so it must have the experiment's real name.
    """
    rng = random.Random(seed)
    events, tables = [], [table]
    for step in range(length):
        number, chance = max(0, step // 4 + rng.randint(-8, 3)), rng.random()
        if chance < control_share:
            events.append(_control(rng, step, tables, may_finish=step > 0.7 * length))
            if table.get("allocation", {}).get("method") == "pooled" and rng.random() < 0.5:
                events.append(_model(rng, int(step * control_share / 2)))
            continue
        spellings = [f"s{number}"] * 30 + [f" s{number}\t", "null"]
        subject = rng.choice(
            [f"zo\u00eb{number}", f"zoe\u0308{number}"] if number % 11 == 5 else spellings
        )
        event = (_arrival if rng.random() < 0.45 else _report)(rng, subject, number)
        if rng.random() < 0.05:
            event = {"specversion": "1.0", "type": event["type"], "subject": subject, "data": event}
        events.append(event)
    deadline = max(LONGEST_DEADLINE, table["outcome"]["deadline"])
    return events + [e.boundary(f"end {n}") for n in range(deadline + 1)]


def with_pauses(seed, events):
    """Add pauses to a feed, and resumes for most. Recorded feeds have none, so they are apart."""
    rng, events = random.Random(f"pauses {seed}"), list(events)
    for _ in range(len(events) // 60 + 1):
        start, number = rng.randrange(len(events)), rng.randrange(8)
        if rng.random() < 0.9:
            events.insert(start + rng.randint(0, 20), e.resume(f"p{rng.randrange(7, 30)}"))
        events.insert(start, e.pause(f"p{number}", **rng.choice([{}] * 9 + [{"bin": "group=x"}])))
    return events


def with_ships(seed, events):
    """Add ships to the last third of most feeds, some of them invalid or with a used id."""
    rng, events = random.Random(f"ships {seed}"), list(events)
    for _ in range(rng.choice([0, 1, 3, 6])):
        first, second, third = rng.choices("aabbccd", k=3)
        rules = e.rules(first, **{rng.choice("xyzw"): second, "x": third})
        choice = rng.choice([{"treatment": first}, {"rules": rules}] * 5 + [{"rules": rules[:1]}])
        ship = e.ship(f"ship {rng.randrange(8)}", everyone=rng.random() < 0.7, **choice)
        last = len(events) - LONGEST_DEADLINE - 1
        events.insert(rng.randint(2 * last // 3, last), ship)
    return events


def with_inclusions(seed, events):
    """Follow most exclusions with inclusions and further exclusions, some of them repeats."""
    rng, events = random.Random(f"inclusions {seed}"), list(events)
    for place in reversed(range(len(events))):
        if events[place]["type"] != "exclude":
            continue
        subject, last = events[place]["subject"], len(events) - LONGEST_DEADLINE - 1
        steps = [e.include(subject, n) for n in (1, 1, 2)]
        steps += [e.exclude(subject), e.exclude(subject, id="again")]
        for step in rng.choices(steps, k=rng.randrange(5)):
            events.insert(min(last, place + rng.randint(1, 30)), step)
    return events


def newest_feed(seed, length, table):
    """A messy feed with every event that format 3 added."""
    events = with_inclusions(seed, messy_feed(seed, length, table))
    return with_pauses(seed, with_ships(seed, events))


def _arrival(rng, subject, number):
    group = "xyz"[number % 3] if rng.random() < 0.85 else rng.choice([*"xyzwwq", None])
    event = e.arrival(subject, group=group, site=["north", "south", None][number % 7 % 3])
    chance = rng.random()
    if chance < 0.2:
        event["allowed"] = rng.sample("abcd" if chance < 0.04 else "abc", rng.randint(1, 3))
    elif chance < 0.26:
        event["forced"] = rng.choice("abcd")
    elif chance < 0.27:
        event["treatment"] = "a"
    return event


def _report(rng, subject, number):
    chance, order = rng.random(), rng.randrange(3)
    value = (number + order) % 5 / 4 if rng.random() < 0.8 else rng.choice([None, 0.125, 7, -1])
    if chance < 0.07:
        return e.exclude(subject)
    if chance < 0.2:
        return e.correction(subject, f"fix {order}", value)
    if chance < 0.25:
        return {"type": "outcome", "subject": subject, "id": order}
    return e.outcome(subject, value, **({"id": order} if chance < 0.75 else {}))


def _control(rng, step, tables, may_finish):
    chance = rng.random()
    if may_finish and chance < 0.15:
        return e.finish(f"f{step // 10}", roll_out=rng.random() < 0.6)
    if chance < 0.55:
        return e.boundary(f"b{step // 3}")
    if chance < 0.77:
        event = rng.choice([e.withdraw, e.reinstate])(f"c{step // 6}", rng.choice("abcd"))
        return event | ({"bin": "group=x"} if chance < 0.56 else {})
    if chance < 0.8:
        return e.restart(f"r{step}")
    tables.append(_amended(rng, deepcopy(rng.choice([tables[-1]] * 4 + tables[-3:]))))
    amendment = e.amend(f"v{step // 6}", tables[-1], restart=rng.random() < 0.3)
    if rng.random() < 0.15:
        tables.pop()
    return amendment


def _model(rng, batches):
    """As from a second learner, which may be behind or ahead."""
    effects = [[rng.randint(-20, 20) for _ in "abc"] for _ in "xyz"]
    return e.model(rng.randint(batches // 2, batches + 1), effects, rng.choice([1, 1, 2]))


def _amended(rng, table):
    group, outcome = table["covariates"]["group"], table["outcome"]
    match rng.randrange(10):
        case 0 | 1 | 2:
            table["treatments"] = rng.choice([[*"abcd"], [*"adbc"]])
        case 3 | 4:
            group["levels"] = rng.choice([[*"xyzw"], [*"wzyx"], [*"xyw"]])
        case 5:
            group[rng.choice(["allow_missing", "allow_other"])] = rng.random() < 0.8
        case 6:
            outcome["combine"] = rng.choice(["first", "last", "sum", "max"])
        case 7:
            outcome["deadline"] = rng.randint(0, LONGEST_DEADLINE)
        case 8:
            outcome["label"] = "visits"
    return table
