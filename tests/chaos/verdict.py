"""The count of what went wrong in a storm."""

import csv
import json
from collections import Counter

from tests.support.events import of_type
from tests.support.site import FRESH_COMMAND

HARMS = ("lost", "conflicting", "double-counted", "withdrawn and given", "wrongly summed")


def judge(site, stream):
    topics = ("assignments", "decisions", "status", "rejected")
    bodies = [record.value() for topic in topics for record in site.all_records(topic)]
    outputs = list(map(json.loads, set(bodies)))
    given = {each["subject"]: each["treatment"] for each in of_type(outputs, "assignment")}
    assigned = {name: each for name, each in stream.subjects.items() if name in given}

    surplus = Counter()  # outcomes counted, less those that should be, by bin, season and treatment
    for status in sorted(of_type(outputs, "status"), key=lambda s: int(s["id"].split(":")[-2])):
        for treatment, cell in status["treatments"].items():
            surplus[status["bin"], status["season"], treatment] = cell["counted"]
    for name, subject in assigned.items():
        if subject.is_counted:
            surplus[subject.bin, subject.season, given[name]] -= 1
    # Forked workers share a hash seed. The replay must reach the same outputs with another.
    audit = site.command("audit", program=FRESH_COMMAND)
    spent = stream.further_outcomes()
    found = {
        "subjects": len(stream.subjects),
        "outcomes counted": sum(each.is_counted for each in stream.subjects.values()),
        "named outcomes": sum(total is not None for total in spent.values()),
        "rejections": len(of_type(outputs, "rejection")),
        "control actions": dict(Counter(each["action"] for each in of_type(outputs, "control"))),
        "identical repeats": len(bodies) - len(outputs),
        "lost": len(stream.subjects)
        - len(assigned)
        + (-surplus).total()
        + stream.absent_rejections(outputs),
        "conflicting": len(outputs) - len({each["id"] for each in outputs}),
        "double-counted": (+surplus).total(),
        "withdrawn and given": sum(given[n] not in each.may_have for n, each in assigned.items()),
        "wrongly summed": _wrongly_summed(site, spent) if spent else 0,
        "audit": "failed" if audit.returncode else "passed",
    }
    if is_clean(found):
        stream.model.check(outputs)
    return found


def _wrongly_summed(site, spent):
    rows = csv.DictReader(site.command("export").stdout.splitlines())
    exported = {row["subject"]: float(row["spend"]) for row in rows if row["spend"]}
    return sum(exported.get(name) != total for name, total in spent.items())


def is_clean(found):
    return not any(found[harm] for harm in HARMS) and found["audit"] == "passed"
