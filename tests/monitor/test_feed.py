"""The warnings about an outcome feed that stops, or whose ids change form."""

import pytest

from stream_alloc import Engine
from tests.http.servers import in_folder, serving
from tests.monitor.trials import START, Watcher, heartbeat, publication
from tests.support import events as e
from tests.support.feed_worlds import WORLDS, delay_of_warning, warned_at
from tests.support.site import eventually

SIZE = 30


def design(**outcome):
    return e.experiment(edition=2, outcome={"deadline": 3} | outcome)


def arrivals(batch):
    return [e.arrival(f"{batch}-{number}") for number in range(SIZE)]


def outcomes(batch, prefix="", **more):
    return [e.outcome(f"{prefix}{batch}-{number}", number % 2, **more) for number in range(SIZE)]


def healthy(*batches):
    return [each for n in batches for each in (*arrivals(n), *outcomes(n), e.boundary(n))]


def silent(*batches):
    return [each for n in batches for each in (*arrivals(n), e.boundary(n))]


def warnings_after(experiment, events):
    """What a monitor that has only just started says."""
    engine = Engine(experiment, e.SECRET)
    watcher = Watcher(experiment, e.handle_all(engine, events))
    return watcher.read_published(publication(engine)).warnings()


@pytest.mark.parametrize("name", [name for name in WORLDS if name != "never at weekends"])
def test_a_sound_feed_raises_no_warning(name):
    assert warned_at(WORLDS[name], seed=0) == []


def test_a_feed_that_rests_at_weekends_is_trusted_from_the_second():
    assert max(warned_at(WORLDS["never at weekends"], seed=0)) <= 7


@pytest.mark.parametrize("fault", ["stop", "all ids", "half of the ids"])
@pytest.mark.parametrize("name", ["steady", "always 14 batches late"])
def test_a_fault_is_found_within_a_batch(name, fault):
    assert delay_of_warning(WORLDS[name], 0, fault) <= 1


def test_a_weekly_feed_is_missed_once_it_skips_a_week():
    assert 3 < delay_of_warning(WORLDS["sent weekly"], 0, "stop") < 11


def test_the_warning_comes_with_the_first_silent_batch_and_stands_until_outcomes_come():
    assert not warnings_after(design(), healthy(1, 2, 3) + arrivals(4))
    stopped = healthy(1, 2, 3) + silent(4)
    message = warnings_after(design(), stopped)["outcomes_quiet"]
    assert "came in batch 3, and about 30 more were due" in message
    none_pending = [*stopped, *map(e.boundary, range(5, 12))]
    assert "outcomes_quiet" in warnings_after(design(), none_pending)
    assert "outcomes_quiet" not in warnings_after(design(), none_pending + healthy(12))


def test_no_outcome_is_due_while_nobody_enrols():
    assert not warnings_after(design(), [*healthy(1, 2, 3), *map(e.boundary, range(4, 12))])


def test_a_feed_that_never_began_is_missed_at_the_first_deadline_unless_outcomes_may_be_rare():
    assert not warnings_after(design(), silent(1, 2, 3))
    message = warnings_after(design(), silent(1, 2, 3, 4))["outcomes_quiet"]
    assert "no outcome has reached a subject, though 30 or more were due" in message
    assert not warnings_after(design(missing=0), silent(1, 2, 3, 4))


def test_a_final_experiment_needs_no_feed_and_no_worker_unless_it_rolls_out():
    for ending, expected in ((e.finish("f"), []), (e.ship("s", "a"), ["no_workers"])):
        engine = Engine(design(), e.SECRET)
        events = [*healthy(1, 2, 3), *silent(4), ending, *map(e.boundary, range(5, 9))]
        watcher = Watcher(design(), e.handle_all(engine, events), boundary_silence=1)
        watcher.read_published(publication(engine)).read(heartbeat(START))
        assert list(watcher.summary(START + 86_400)["warnings"]) == expected


def test_the_workers_counts_of_matches_are_added_up():
    def beat(worker, seconds, matched, unmatched):
        counts = {"matched_outcomes": matched, "unmatched_outcomes": unmatched}
        watcher.read(heartbeat(START + seconds, worker, **counts))
        return watcher.warnings(START + seconds).get("many_unknown_subjects", "")

    watcher = Watcher(design())
    assert not beat("a", 0, 10_000, 300) and not beat("b", 0, 10_000, 300)
    assert not beat("a", 2, 10_000, 304)
    assert "8 of the latest 8 outcomes" in beat("b", 2, 10_000, 304)
    assert not beat("a", 4, 10_004, 300)  # they had only come before their subjects
    assert beat("a", 6, 0, 50)  # it has restarted
    assert not beat("a", 8, 25, 50)


def test_outcomes_of_those_whom_a_pause_turns_away_raise_no_warning():
    engine = Engine(design(), e.SECRET)
    watcher = Watcher(design(), e.handle_all(engine, [e.pause("p"), *arrivals(1)]))
    watcher.read(heartbeat(START, matched_outcomes=0, unmatched_outcomes=SIZE))
    assert not watcher.warnings()
    watcher.read(*engine.handle(e.resume("r")))
    assert not watcher.warnings()


def test_serve_counts_live_names_rejected_subjects_and_keeps_its_warnings_over_a_restart(tmp_path):
    source = in_folder(design(), tmp_path)

    def state():
        return server.get("/monitor/trial/state").body

    def enrol(batch):
        for each in arrivals(batch):
            server.post("arrivals", each)

    with serving(source) as server:
        enrol(1)
        eventually(lambda: state()["totals"]["assigned"] == SIZE, "counts before any boundary")
        for batch in (1, 2, 3):
            enrol(batch)
            server.post("outcomes", outcomes(batch))
            server.post("control", e.boundary(batch))
        last_matched = state()["outcome_age"]
        enrol(4)
        server.post("outcomes", outcomes(4, prefix="user-"))
        assert "30 of the latest 30" in state()["warnings"]["many_unknown_subjects"]
        assert state()["outcome_age"] > last_matched
        server.post("control", e.boundary(4))
        server.post("outcomes", e.outcome("4-1", "high"))
        [rejection] = state()["latest_rejections"]
        assert rejection["subject"] == "4-1" and rejection["source"]["offset"] > 0
    with serving(source, blind=True) as server:
        shown = eventually(lambda: "waiting" not in (found := state()) and found)
        assert shown["warnings"].keys() == {"outcomes_quiet", "many_unknown_subjects"}
        assert shown["outcome_age"] > shown["boundary_age"] > 0
        assert len(shown["latest_rejections"]) == 1 and "4-1" not in str(shown)
        server.post("outcomes", outcomes(4))
        eventually(lambda: not state()["warnings"], "the warnings to clear")
