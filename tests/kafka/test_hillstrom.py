import json

import pytest

from stream_alloc import Engine, Experiment
from tests.support.events import SECRET, handle_all, of_type, totals
from tests.support.hillstrom import Hillstrom
from tests.support.site import eventually

ALL_COUNTED = {"assigned": 64_000, "counted": 64_000, "pending": 0, "missing": 0}


def test_through_the_engine():
    trial = Hillstrom()
    engine = Engine(Experiment.model_validate(trial.definition), secret=SECRET)
    outputs = []

    def send(events):
        outputs.extend(caused := handle_all(engine, events))
        return of_type(caused, "assignment")

    trial.run(send)
    trial.check(of_type(outputs, "assignment"), of_type(outputs, "elimination"))
    assert totals(engine.status()) == ALL_COUNTED
    assert not of_type(outputs, "rejection")


@pytest.mark.parametrize("store", ["redis", "rocksdb"])
def test_through_two_workers(new_site, redis_url, store):
    trial = Hillstrom()
    # The name seeds the draws, so it is fixed.
    site = new_site(**trial.definition | {"name": f"hillstrom-{store}"})
    workers = [site.start(redis_url if store == "redis" else None) for _ in range(2)]
    for worker in workers:
        worker.ready()
    assigned, read = set(), 0

    def send(events):
        nonlocal read
        site.send(*events)
        given, expected = [], len(of_type(events, "arrival"))
        while len(given) < expected:
            eventually(lambda n=read: len(site.records("assignments")) > n)
            fresh = site.records("assignments")[read:]
            read += len(fresh)
            for each in (json.loads(record.value()) for record in fresh):
                if each["subject"] not in assigned:
                    assigned.add(each["subject"])
                    given.append(each)
        return given

    trial.run(send)
    site.status_when(lambda statuses: totals(statuses) == ALL_COUNTED)
    for worker in workers:
        assert "\nstream_alloc_assignments_total 0.0" not in worker.page("/metrics")[1]
        worker.stop()
    trial.check(site.events("assignments"), site.events("decisions"))
    assert not site.all_records("rejected")
    assert site.command("audit").returncode == 0
