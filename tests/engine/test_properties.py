import json
import tempfile
from contextlib import closing
from itertools import pairwise
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from stream_alloc import Engine
from stream_alloc.log.journal import Journal
from tests.support import events as e
from tests.support.events import SECRET, handle_all, of_type, totals

# A tiny gamma makes `paper` eliminate within a few events.
EAGER = {"expected_subjects": 10, "elimination": {"rule": "paper", "gamma": 0.001}}
experiments = st.builds(
    lambda deadline, missing, rule: e.experiment(
        covariates=e.GROUPS, outcome={"deadline": deadline, "missing": missing}, **rule
    ),
    st.integers(0, 3),
    st.sampled_from(["ignore", 0]),
    st.sampled_from([{}, EAGER]),
)
streams = st.builds(e.messy_stream, st.integers(0, 10**6), st.integers(3, 400))


@given(experiments, streams)
def test_remaining_treatments_differ_by_at_most_one_assignment(experiment, events):
    engine = Engine(experiment, secret=SECRET)
    for event in events:
        # A treatment that has been away does not catch up.
        if event["type"] not in ("withdraw", "reinstate"):
            engine.handle(event)
    for status in engine.status():
        counts = [cell["assigned"] for cell in status["treatments"].values() if cell["active"]]
        assert max(counts) - min(counts) <= 1


@given(experiments, streams)
def test_assigned_is_counted_plus_pending_plus_missing(experiment, events):
    engine = Engine(experiment, secret=SECRET)
    outputs = handle_all(engine, events)
    last = {(each["bin"], each["season"]): each for each in of_type(outputs, "status")}
    last |= {(each["bin"], each["season"]): each for each in engine.status()}
    counts = totals(last.values())
    subjects = {each["subject"] for each in e.by_id(of_type(outputs, "assignment")).values()}
    assert len(subjects) == counts["assigned"]
    assert counts["assigned"] == counts["counted"] + counts["pending"] + counts["missing"]
    assert all(cell["pending"] >= 0 for s in last.values() for cell in s["treatments"].values())


@given(experiments, streams)
def test_an_event_given_twice_changes_nothing(experiment, events):
    once, twice = Engine(experiment, secret=SECRET), Engine(experiment, secret=SECRET)

    def decided(outputs):
        return [output for output in outputs if output["type"] != "rejection"]

    for event in events:
        first = decided(once.handle(event))
        assert decided(twice.handle(event)) == first
        assert decided(twice.handle(event)) == of_type(first, "assignment")
    assert twice.status() == once.status()


@settings(max_examples=15)
@given(experiments, streams, st.lists(st.floats(0, 1), max_size=3))
def test_stopping_and_resuming_changes_no_output(experiment, events, stops):
    engine, printed = Engine(experiment, secret=SECRET), []
    bodies = [json.dumps(event).encode() for event in events]
    with tempfile.TemporaryDirectory() as folder:
        for start, end in pairwise(int(share * len(events)) for share in sorted([0, *stops, 1])):
            with closing(Journal(Path(folder), experiment, SECRET)) as journal:
                journal.redeliver(printed.append)
                # A checkpoint empties the cache, so each is a stop too.
                for first in range(start, end, 7):
                    journal.handle(bodies[first : min(first + 7, end)], printed.append)
                status = journal.status()
    assert list(map(json.loads, b"".join(printed).splitlines())) == handle_all(engine, bodies)
    assert status == engine.status()
