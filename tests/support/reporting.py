"""Reads what the reporter publishes, as a user of the topic would."""

import json
import re


def joined(records):
    """The results from (key, value) pairs in the topic's order, with their parts. None if none."""
    latest = {key.decode(): json.loads(value) for key, value in records}
    results = latest.get("results")
    for number in range(1, results["parts"] + 1) if results else ():
        part = latest[f"results/{number}"]
        if part.pop("as_of") != results["as_of"]:  # the next publication has begun
            return None
        for name, outcome in part.pop("outcomes", {}).items():
            results["outcomes"][name]["comparisons"] += outcome["comparisons"]
        for field, elements in part.items():
            results[field] += elements
    return results


def published_results(site):
    return joined((each.key(), each.value()) for each in site.records("results"))


def without_stamps(published):
    """What is left is the object that `results --json` prints."""
    return published and {key: published[key] for key in published.keys() - {"as_of", "parts"}}


def results_age(worker):
    found = re.search(r"^stream_alloc_results_age_seconds (.+)", worker.page("/metrics")[1], re.M)
    return float(found[1]) if found else 0.0
