"""`pooled` through the Engine."""

import json
import random
from collections import Counter
from contextlib import closing
from itertools import count

import pytest

from stream_alloc import Engine, ExperimentError
from stream_alloc.engine.chain import BareEngine
from stream_alloc.learning import fitting
from stream_alloc.learning.follower import Follower
from stream_alloc.log.audit import audit
from stream_alloc.log.journal import Journal
from tests.support import events as e
from tests.support import pooled_worlds as worlds
from tests.support.events import SECRET, handle_all, of_type

POOLED = {"edition": 2, "covariates": e.GROUPS, "allocation": {"method": "pooled"}}
NEW_IDS = count()
# In x the best is a, in y it is b, and in z it is c.
EFFECTS = [[90, 30, 0], [0, 90, 30], [30, 0, 90]]


def with_model(**changes):
    """An engine that has no learner, and has been sent a model."""
    engine = BareEngine(e.experiment(**POOLED | changes), SECRET)
    handle_all(engine, [e.boundary(1), e.boundary(2), e.model(1, EFFECTS)])
    return engine


def chances(engine, group, subjects=300, **more):
    """Of the treatments that were given."""
    arrivals = [e.arrival(next(NEW_IDS), group=group) | more for _ in range(subjects)]
    return {each["treatment"]: each["probability"] for each in handle_all(engine, arrivals)}


def likeliest(engine, group, **more):
    found = chances(engine, group, **more)
    return max(found, key=found.get)


def trial_events(batches, size=30, rates=(0.2, 0.8, 0.5), start=0):
    """A generator that is sent each event's outputs."""
    rng = random.Random(start)
    for batch in range(start, start + batches):
        for number in range(size):
            subject = f"{batch}.{number}"
            [given] = yield e.arrival(subject, group=rng.choice("xyz"))
            yield e.outcome(subject, rng.random() < rates["abc".index(given["treatment"])])
        yield e.boundary(batch)


def run(engine, events):
    outputs, caused = [], None
    try:
        while True:
            outputs += (caused := engine.handle(events.send(caused)))
    except StopIteration:
        return outputs


def models(outputs):
    return [each["control_id"] for each in of_type(outputs, "control") if each["action"] == "model"]


def test_it_learns_across_bins_that_each_see_hardly_anyone():
    world = worlds.uniform(
        lambda x: [2 * each for each in worlds.additive(x)], 0, 3000, covariates=12
    )
    engine = worlds.engine_for(world, 0)
    given = worlds.through_engine(world, engine)
    even = sum(max(each.rates) - sum(each.rates) / 3 for each in world.people)
    assert len(engine.status()) > 2990 and world.regret(given) < 0.6 * even


def test_an_assignment_names_its_model_and_keeps_it():
    engine = BareEngine(e.experiment(**POOLED), SECRET)
    [before] = engine.handle(e.arrival("early", group="x"))
    assert "model" not in before and before["probability"] == 1 / 3
    [announced] = handle_all(engine, [e.boundary(1), e.boundary(2), e.model(1, EFFECTS)])[-1:]
    assert (announced["action"], announced["control_id"]) == ("model", "1.1")
    [given] = engine.handle(e.arrival("s", group="y"))
    assert (given["model"], given["treatment"]) == ("1.1", "b")
    assert models(engine.handle(e.model(2, EFFECTS[::-1]))) == ["1.2"]
    assert engine.handle(e.arrival("s", group="y")) == [given]
    assert engine.handle(e.arrival("early", group="x")) == [before]


def test_the_logged_probabilities_are_the_true_ones():
    engine = with_model()
    engine.handle(e.model(2, [[10, 0, 5]] * 3))
    given = handle_all(engine, (e.arrival(n, group="x") for n in range(4000)))
    stated = {each["treatment"]: each["probability"] for each in given}
    # exp(−2.8 × the gap / √201) against the leader's 1.
    assert stated == pytest.approx({"a": 0.66168, "b": 0.09182, "c": 0.24649}, abs=1e-4)
    counts = Counter(each["treatment"] for each in given)
    assert {name: n / 4000 for name, n in counts.items()} == pytest.approx(stated, abs=0.025)


@pytest.mark.parametrize(
    "model",
    [
        e.model(1, EFFECTS[::-1]),
        e.model(3, EFFECTS[::-1]),
        e.model(2, EFFECTS[::-1], season=2),
        e.model(2, EFFECTS[::-1]) | {"treatments": [*"cba"]},
        e.model(2, EFFECTS[::-1]) | {"factors": [[*"xyz"], ["more"]]},
    ],
    ids=["no newer", "of an open batch", "of another season", "other treatments", "other factors"],
)
def test_a_model_that_is_out_of_place_does_nothing(model):
    engine = with_model()
    assert engine.handle(model) == [] and likeliest(engine, "x") == "a"


@pytest.mark.parametrize(
    "change",
    [
        {"terms": []},
        {"terms": [{"factors": [1], "effects": [], "errors": []}]},
        {"terms": [{"factors": [0], "effects": EFFECTS[:2], "errors": EFFECTS[:2]}]},
        {"terms": [{"factors": [], "effects": [[1, 2]], "errors": [[1, 2]]}]},
        {"terms": [{"factors": [], "effects": [[1, 2, 1e400]], "errors": [[1, 2, 3]]}]},
        {"batch": "2"},
    ],
)
def test_a_malformed_model_is_rejected(change):
    engine = with_model()
    assert e.reasons(engine.handle(json.dumps(e.model(2, EFFECTS) | change))) == ["invalid_event"]
    assert likeliest(engine, "z") == "c"


def test_it_respects_withdrawal_allowed_the_floor_and_the_holdout():
    engine = with_model()
    assert likeliest(engine, "x", allowed=["b", "c"]) == "b"
    engine.handle(e.withdraw("w", "a"))
    assert "a" not in chances(engine, "x") and likeliest(engine, "x") == "b"
    engine = with_model(allocation={"method": "pooled", "min_probability": 0.1, "holdout": 0.2})
    assert chances(engine, "z") == pytest.approx({"a": 0.28, "b": 0.08, "c": 0.64}, abs=1e-4)


def test_an_elimination_stands_whatever_the_model_says():
    engine = BareEngine(e.experiment(**POOLED), SECRET)
    outputs = run(engine, trial_events(6, 150, rates=(0.05, 0.95, 0.95)))
    assert {each["treatment"] for each in of_type(outputs, "elimination")} == {"a"}
    assert models(engine.handle(e.model(6, EFFECTS))) and "a" not in chances(engine, "x")
    assert [each["recommended"] for each in engine.status()] == ["b", "b", "c"]


def test_a_new_treatment_gets_an_even_share_and_a_new_level_the_average():
    engine = with_model()
    terms = [{"factors": [], "effects": [[0, 0, 200]], "errors": [[1, 1, 1]]}]
    engine.handle((model := e.model(2, EFFECTS)) | {"terms": model["terms"] + terms})
    table = e.definition(**POOLED | {"covariates": {"group": {"levels": [*"wxyz"]}}})
    assert not e.reasons(engine.handle(e.amend("v2", table | {"treatments": [*"adbc"]})))
    for group in "wx":
        assert chances(engine, group) == pytest.approx({"c": 0.75, "d": 0.25}, abs=1e-4)


def test_a_roll_out_follows_the_model_in_a_bin_that_never_had_a_subject():
    engine = with_model()
    engine.handle(e.finish("end", roll_out=True))
    assert [chances(engine, group, 1) for group in "xyz"] == [{"a": 1}, {"b": 1}, {"c": 1}]
    assert chances(engine, "z", 1, allowed=["a", "b"]) == {"a": 1}


def test_a_restart_forgets_the_model_and_learns_afresh():
    engine = Engine(e.experiment(**POOLED), SECRET)
    run(engine, trial_events(5))
    engine.handle(e.restart("again"))
    [given] = engine.handle(e.arrival("s", group="x"))
    assert "model" not in given and given["probability"] == 1 / 3
    outputs = run(engine, trial_events(8, rates=(0.8, 0.2, 0.2), start=5))
    assert models(outputs)[0].startswith("2.") and likeliest(engine, "x") == "a"


def test_an_amendment_can_begin_pooling():
    engine = Engine(e.experiment(edition=2, covariates=e.GROUPS), SECRET)
    assert not models(run(engine, trial_events(2)))
    engine.handle(e.amend("v2", e.definition(**POOLED), restart=True))
    assert models(run(engine, trial_events(2, start=2))) == ["2.3", "2.4"]


def test_good_news_that_comes_early_is_not_learnt_from():
    """A thin bin's batch is complete as soon as its one subject has bought."""
    outcome = {"deadline": 2, "missing": 0}
    engine = Engine(e.experiment(**POOLED, outcome=outcome), SECRET)
    handle_all(engine, [e.arrival("buys", group="x"), e.arrival("does not", group="y")])
    engine.handle(e.outcome("buys", 1))
    assert [models(engine.handle(e.boundary(n))) for n in range(3)] == [[], [], ["1.1"]]


def test_a_dead_learner_raises_one_warning_and_a_live_one_none():
    dead = with_model()
    [warning] = of_type(run(dead, trial_events(12, start=3)), "warning")
    assert warning["kind"] == "model_stale" and "1.1 stays in force" in warning["message"]
    assert dead.handle(e.arrival("s", group="x"))[0]["model"] == "1.1"
    alive = Engine(e.experiment(**POOLED), SECRET)
    outputs = run(alive, trial_events(1, 600)) + run(alive, trial_events(60, 1, start=1))
    outputs += handle_all(alive, map(e.boundary, range(100, 130)))
    assert not of_type(outputs, "warning")


def test_a_fit_that_fails_stops_nothing(monkeypatch, caplog):
    engine = Engine(e.experiment(**POOLED), SECRET)
    *_, last = models(run(engine, trial_events(2)))
    monkeypatch.setattr(fitting, "fit", lambda *_: 1 / 0)
    assert of_type(run(engine, trial_events(2, start=2)), "assignment")[-1]["model"] == last
    assert "the last one stays in force" in caplog.text


def test_a_state_folder_carries_on_and_its_audit_refits_nothing(tmp_path, monkeypatch):
    trial = e.experiment(**POOLED)
    with Engine(trial, SECRET, tmp_path) as engine:
        first = run(engine, trial_events(4))
    assert first == run(Engine(trial, SECRET), trial_events(4))
    with Engine(trial, SECRET, tmp_path) as engine:
        later = run(engine, trial_events(3, start=4))
    assert later[0]["model"] == "1.4" and models(later) == ["1.5", "1.6", "1.7"]
    monkeypatch.delattr(fitting, "fit")
    with closing(Journal(tmp_path, trial, SECRET, read_only=True)) as journal:
        found = audit(journal)
    assert (found.differences, found.matched["control"]) == (0, 7)


def test_the_learner_takes_repeats_compaction_and_either_topic_first():
    trial = e.experiment(**POOLED)
    engine = BareEngine(trial, SECRET)
    outputs = run(engine, trial_events(2))
    table = e.definition(**POOLED | {"covariates": {"group": {"levels": [*"zyxw"]}}})
    outputs += engine.handle(e.restart("r")) + engine.handle(e.amend("v2", table))
    outputs += run(engine, trial_events(5, start=2))
    outputs += handle_all(engine, [e.arrival("s", group="w"), e.outcome("s", 1), e.boundary("z")])
    decisions, statuses = of_type(outputs, "control"), of_type(outputs, "status")

    def fit(events):
        follower = Follower(trial)
        for event in events:
            follower.see(event)
        model = json.loads(follower.next_fit()())
        [[a, b, c]] = model["terms"][0]["effects"]
        assert a < c < b
        return model["season"], model["batch"], model["outcomes"]

    compacted = list({each["bin"]: each for each in statuses}.values())
    orders = [outputs, outputs + outputs[:-3], statuses + decisions, decisions + compacted]
    assert {fit(events) for events in orders} == {(2, 8, 151)}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"welfare": {"kind": "variance"}}, 'serves the welfares "mean" and "mean_variance"'),
        ({"covariates": {"x": {"range": [0, 1], "splits": 501}}}, "up to 1,500 effects"),
        ({"covariates": {"x": {"levels": [f"{n:0200}x"[1:] for n in range(100)]}}}, "20,000 bytes"),
        ({"edition": 1}, "add `edition = 2`"),
    ],
)
def test_what_it_cannot_serve_is_refused(changes, cause):
    with pytest.raises((ExperimentError, ValueError), match=cause):
        Engine(e.experiment(**POOLED | changes), SECRET)
