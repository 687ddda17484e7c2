"""The monitor, `results`, the route and the topic give the same figures for the same log."""

import json
import random

import pytest

from stream_alloc import Engine, Experiment
from stream_alloc.presentation.differences import OutcomeWords
from stream_alloc.reports import answer, figures
from tests.http.servers import Server
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.reporting import published_results, without_stamps
from tests.support.site import Monitor, Site, eventually, patched, write_experiment

BATCHES, SUBJECTS_A_BATCH = 3, 90
RATES = {"a": 0.35, "b": 0.6, "c": 0.4}
WORDS = OutcomeWords(e.experiment())
ROW_FIELDS = ("subjects", "difference", "interval", "final_interval", "verdict", "note")
ALLOCATIONS = {
    "turns": {"method": "turns"},
    "thompson": {"method": "thompson"},
    "pooled": {"method": "pooled", "min_probability": 0.15},
}
# The real command, with a reporter that rests less between its rounds.
EAGER = patched(
    "from stream_alloc.reporter import service",
    "service._POLL_SECONDS = service._LONGEST_REST_SECONDS = 0.3",
)


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("STREAM_ALLOC_SECRET", e.SECRET)


def design(method):
    tables = {"covariates": e.GROUPS, "outcome": {"deadline": 0}}
    return {"edition": 2, "allocation": ALLOCATIONS[method], **tables}


def run_batches(server, enrol):
    rng = random.Random(0)
    for batch in range(BATCHES):
        places = range(SUBJECTS_A_BATCH)
        assignments = enrol([e.arrival(f"{batch}-{n}", group="xyz"[n % 3]) for n in places])
        outcomes = [
            e.outcome(given["subject"], RATES[given["treatment"]] + rng.uniform(-0.3, 0.3))
            for given in sorted(assignments, key=lambda given: given["subject"])
        ]
        assert server.post("outcomes", outcomes).status < 300
        assert server.post("control", e.boundary(batch)).status < 300


def stages(server, enrol, state):
    """Take the experiment through three stages. At each, yield the results that the route gives."""

    def results_once(condition):
        def reached():
            status, results, _ = server.get("results")
            return results if status == 200 and condition(results) else None

        return eventually(reached, "the route's results")

    def has_learnt():
        shown = state()
        return "model" not in shown or (shown["model"] or {}).get("id") == f"1.{BATCHES}"

    run_batches(server, enrol)
    # Under `pooled`, the log stands still only once the learner has sent its last model.
    eventually(has_learnt, "the last model")
    counted = results_once(lambda results: results["batches"] == BATCHES)
    assert all(row["interval"] for row in figures.overall(counted))
    assert {row["kind"] for row in counted["comparisons"]} > {"all"}
    yield counted

    server.post("outcomes", [e.correction("0-1", "fix", 1.0), e.exclude("0-2")])
    revised = results_once(lambda results: results["corrections_in_all"] == 2)
    assert [each["after_counting"] for each in revised["corrections"]] == [True, True]
    assert figures.overall(revised) != figures.overall(counted)
    yield revised

    server.post("control", e.finish("f"))
    final = results_once(lambda results: results["final"])
    assert all(row["final_interval"] for row in figures.overall(final))
    yield final


def figures_of_results(results):
    rows = {
        row["treatment"]: [*map(row.get, ROW_FIELDS), WORDS.signed_span(figures.interval_of(row))]
        for row in figures.overall(results)
    }
    return answer.headline(results), results["final"], rows


def figures_on_page(state):
    overall = state["overall"]
    rows = {
        row["treatment"]: [*map(row.get, ROW_FIELDS), row["shown"]["interval"]]
        for row in overall["rows"]
        if row["treatment"] != overall["control"]
    }
    return overall["headline"], overall["final"], rows


def settles_on(expected, read):
    """Wait for a reader to catch up. If it never does, show how it differs."""
    try:
        eventually(lambda: read() == expected)
    except AssertionError:
        assert read() == expected


def printed_results(file, *where):
    return json.loads(invoke("results", file, *where, "--json"))


def covers_every_closed_batch(state):
    """Whether the results and the heartbeats agree, as they must for no alarm to be raised."""
    return state["overall"]["as_of"]["batch"] == state["batch"]


@pytest.mark.parametrize("method", ALLOCATIONS)
def test_on_kafka(broker, tmp_path, method):
    with Site(broker, tmp_path, **design(method)) as site:
        site.create_topics("--partitions", 2)
        worker, monitor = site.start(program=EAGER), Monitor(site)
        with Server(tmp_path / "gateway.log", site.file, "--broker", broker) as gateway:
            gateway.name = site.name
            worker.ready()

            def enrol(arrivals):
                earlier = {given["subject"] for given in site.events("assignments")}
                site.send(*arrivals)
                assignments = site.events("assignments", len(earlier) + len(arrivals))
                return [given for given in assignments if given["subject"] not in earlier]

            def state():
                return json.loads(monitor.ready().page("/state")[1])

            for results in stages(gateway.ready(), enrol, state):
                assert printed_results(site.file, "--broker", broker) == results
                settles_on(results, lambda: without_stamps(published_results(site)))
                settles_on(figures_of_results(results), lambda: figures_on_page(state()))
            assert answer.headline(results) in monitor.page("/report")[1]
            eventually(lambda: covers_every_closed_batch(state()), "a heartbeat")
            assert not state()["warnings"]


def test_batches_with_no_subjects_are_covered_too(broker, tmp_path):
    with Site(broker, tmp_path, **design("turns")) as site:
        site.create_topics("--partitions", 2).start(program=EAGER)
        monitor = Monitor(site).ready()
        site.send(e.boundary(1), e.boundary(2))

        def open_batches():
            state = json.loads(monitor.page("/state")[1])
            return state["batch"], (state["overall"]["as_of"] or {}).get("batch")

        settles_on((3, 3), open_batches)


@pytest.mark.parametrize("method", ALLOCATIONS)
def test_in_a_state_folder(tmp_path, method):
    file, folder = write_experiment(tmp_path / "trial.toml", **design(method)), tmp_path / "state"
    with Server(tmp_path / "serve.log", file, "--state", folder, program=EAGER) as server:

        def enrol(arrivals):
            return [server.post("arrivals", each).body for each in arrivals]

        def state():
            return server.get("/monitor/trial/state").body

        for results in stages(server.ready(), enrol, state):
            assert printed_results(file, "--state", folder) == results
            settles_on(figures_of_results(results), lambda: figures_on_page(state()))
        eventually(lambda: covers_every_closed_batch(state()), "a heartbeat")
        assert not state()["warnings"]
        server.stop()
    with Engine(Experiment.load(file), e.SECRET, state=folder) as engine:
        assert engine.results() == results
