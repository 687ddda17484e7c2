"""Times, named outcomes, traffic and a large amendment, on a real broker."""

import csv
import json
import time

from stream_alloc.inputs.traffic import place_in_layer
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import eventually, write_experiment


def test_the_brokers_clock_dates_events_and_a_large_file_is_ramped(new_site, monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)
    design = {
        "edition": 2,
        "outcome": {"range": [0, 500], "missing": 0, "combine": "sum", "window": "1d"},
        "outcomes": {"crash": {"missing": 0}},
        "covariates": {"site": {"levels": [f"{n}{'-' * 100}" for n in range(2000)]}},
        "enrolment": {"layer": "page", "traffic": 0.5},
    }
    design["covariates"]["site"]["allow_missing"] = True
    site, began = new_site(**design), time.time()
    inside, *_, outside = sorted(
        map("user-{}".format, range(9)), key=lambda s: place_in_layer("page", s)
    )
    worker = site.start(None, "--partitions", 1).ready()
    site.send(e.arrival(inside) | {"by": "site 4"}, e.arrival(outside), e.outcome(outside, 1, id=1))
    site.events("assignments", 1)
    site.send(
        e.outcome(inside, 20, id=1),
        e.outcome(inside, 300, id=2, time=began - 3600),
        e.outcome(inside, 1, name="crash"),
        *map(e.boundary, range(2)),
        e.outcome(inside, 50, id=3),
    )
    told = [each.get("reason") or each["kind"] for each in site.events("rejected", 3)]
    assert sorted(told) == ["counted_late", "not_in_traffic", "outside_window"]
    eventually(lambda: "dropped_outcomes_total 1.0" in worker.page("/metrics")[1], "the count")
    assert not any(outside.encode() in each.value() for each in site.all_records("by-subject"))

    write_experiment(site.file, **design | {"name": site.name, "enrolment": {"layer": "page"}})
    on_kafka = site.file, "--broker", site.broker
    assert site.file.stat().st_size > 200_000
    assert "came into force" in invoke("amend", *on_kafka, "--wait", 90)
    site.send(e.arrival(outside))
    site.events("assignments", 2)
    rows = {row["subject"]: row for row in csv.DictReader(invoke("export", *on_kafka).splitlines())}
    assert [rows[inside][each] for each in ("analysed", "crash", "by")] == ["70.0", "1.0", "site 4"]
    assert all(each["received"] for each in json.loads(rows[inside]["reports"]))
    assert rows[outside]["reports"] == "" and "Passed" in invoke("audit", *on_kafka)
