"""The stream that a storm is fed, and the count of what went wrong."""

import json
from collections import Counter, defaultdict

from tests.support import events as e
from tests.support.model import Model

DEADLINE = 2


def chaos_stream(rng, subjects):
    """Batches with repeats, and with outcomes that are early, late or never come."""
    size = 1000 if subjects > 50_000 else 250
    last = -(-subjects // size) + DEADLINE + 2
    batches = [[] for _ in range(last)]
    for number in range(subjects):
        subject, batch = f"s{number}", number // size
        arrival = e.arrival(subject, group=rng.choice("xyz"))
        outcome = e.outcome(subject, rng.randrange(5) / 4)
        [delay] = rng.choices([-1, 0, 1, 2, 3, None], [2, 30, 30, 34, 2, 2])
        copies = 2 if rng.random() < 0.03 else 1
        for copy in range(copies):
            batches[batch + copy].append(arrival)
            if delay is not None:
                batches[max(0, batch + delay)].append(outcome)
    # Every bin changes in the last batch, so each one's last status shows that it is done.
    for group in "xyz":
        batches[-1] += e.arrival(group, group=group), e.outcome(group, 1)
    for number, batch in enumerate(batches, 1):
        rng.shuffle(batch)
        if number % 10 in (3, 5):
            action = e.withdraw if number % 10 == 3 else e.reinstate
            batch.insert(len(batch) // 2, action(f"c{number}", "b"))
        batch.append(e.boundary(f"b{number}"))
    return batches


def judge(site, events):
    model = Model(events, DEADLINE)
    topics = ("assignments", "decisions", "status", "rejected")
    bodies = [record.value() for topic in topics for record in site.all_records(topic)]
    outputs = list(map(json.loads, set(bodies)))
    given = {each["subject"]: each for each in e.of_type(outputs, "assignment")}

    surplus = defaultdict(int)  # outcomes counted, less those that should be, by bin and treatment
    for status in site.latest_status().values():
        for treatment, cell in status["treatments"].items():
            surplus[status["bin"], treatment] = cell["counted"]
    for subject in model.counted.keys() & given.keys():
        surplus[given[subject]["bin"], given[subject]["treatment"]] -= 1
    rejected = Counter(
        (each["reason"], each["subject"]) for each in e.of_type(outputs, "rejection")
    )
    found = {
        "subjects": len(model.enrolled),
        "outcomes counted": len(model.counted),
        "outcomes rejected": rejected.total(),
        "identical repeats": len(bodies) - len(outputs),
        "lost": len(model.enrolled.keys() - given.keys())
        + sum(-count for count in surplus.values() if count < 0)
        + (model.rejected - rejected).total(),
        "conflicting": len(outputs) - len({each["id"] for each in outputs}),
        "double-counted": sum(count for count in surplus.values() if count > 0),
        "audit": "failed" if site.command("audit").returncode else "passed",
    }
    if is_clean(found):
        model.check(outputs)
    return found


def is_clean(found):
    harm = found["lost"] + found["conflicting"] + found["double-counted"]
    return harm == 0 and found["audit"] == "passed"
