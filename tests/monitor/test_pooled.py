"""The monitor under `pooled`, and with thousands of thin bins."""

import pytest

from stream_alloc.monitor import view
from stream_alloc.monitor.view import View
from tests.monitor.trials import START, Watcher, drifting_trial, overall, publication, run_trial
from tests.support.events import experiment, of_type, reinstate, restart, withdraw

POOLED = {"edition": 2, "treatments": ["a", "b"], "allocation": {"method": "pooled"}}
TWELVE = {f"x{n}": {"levels": [0, 1, 2, 3]} for n in range(12)}


def page(watcher, search="", *, blind=False, now=START):
    return View(watcher.seen, blind=blind).page(now, search, 1)


def stale(batch):
    id = f"trial:warning:model_stale:0:{batch}"
    return {"type": "warning", "id": id, "kind": "model_stale", "message": "late", "bin": "all"}


@pytest.fixture(scope="module")
def trial():
    design = experiment(**POOLED | {"treatments": ["a", "b", "c"]})
    between = {2: [withdraw("w", "c")]}
    return design, *drifting_trial(design, 0, 14, 20, lambda rng, _: rng.random(), between=between)


def test_models_do_not_crowd_out_interventions_and_the_latest_is_shown(trial):
    design, _, outputs = trial
    models = [each for each in outputs if each.get("action") == "model"]
    assert len(models) > 10
    watcher = Watcher(design, [*outputs, models[0]])
    for blind in (False, True):
        shown = page(watcher, blind=blind, now=START + 60)
        assert [each["action"] for each in shown["actions"]] == ["withdraw"]
        last = {"id": models[-1]["control_id"], "batch": models[-1]["batch"], "age": 60}
        assert shown["model"] == last


def test_a_stale_model_is_an_alert_until_a_newer_one_or_a_restart(trial):
    design, engine, outputs = trial
    *earlier, last = [each for each in outputs if each.get("action") == "model"]
    watcher = Watcher(design, [*earlier, stale(last["batch"])])
    assert f"model {earlier[-1]['control_id']} stays" in watcher.warnings()["model_stale"]
    assert not page(watcher)["latest_warning_events"]
    watcher.read(last, stale(last["batch"]))
    assert not watcher.warnings()
    late = Watcher(design, [*earlier, stale(last["batch"]), *engine.handle(restart("r"))])
    assert not late.warnings() and page(late)["model"] is None


def test_it_shows_when_and_where_the_learner_forgot_unless_blind(trial):
    def value(rng, given):
        has_fallen = given["batch"] > 10 and given["bin"] == "group=1"
        return rng.random() < (0.5 if given["treatment"] == "a" else 0.1 if has_fallen else 0.9)

    forgets = POOLED | {"allocation": {"method": "pooled", "forget": True}}
    design = experiment(**forgets, covariates={"group": {"levels": [0, 1]}})
    engine, outputs = drifting_trial(design, 0, 15, 100, value, delay=0)
    first = next(each for each in outputs if "changes" in each)
    watcher = Watcher(design, outputs)
    [shown] = page(watcher)["forgotten"]
    assert shown == {"batch": 11, "treatment": "b", "group": "group=1", "noticed": first["batch"]}
    assert "forgotten" not in page(watcher, blind=True)
    watcher.read(*engine.handle(restart("r")))
    assert page(watcher)["forgotten"] == [] and page(Watcher(trial[0]))["forgotten"] is None


def test_a_new_models_chances_raise_no_alarm_and_bias_nothing():
    def value(rng, given):
        return rng.random() < (0.5 if given["treatment"] == "a" else 0.7)

    floored = POOLED | {"allocation": {"method": "pooled", "min_probability": 0.1}}
    design = experiment(**floored, covariates={"group": {"levels": [0, 1]}})
    engine, outputs = drifting_trial(design, 0, 4, 600, value, delay=0)
    watcher = Watcher(design, outputs).read_published(publication(engine))
    low, high = overall(watcher)["rows"][1]["interval"]
    assert not watcher.warnings() and 0 < low < 0.2 < high


def test_assignments_that_stray_under_one_model_are_still_found():
    design = experiment(**POOLED)
    outputs = run_trial(design, 0, 3, 200, delay=3)
    last = [each for each in outputs if each["type"] == "status"][-1]
    assert not Watcher(design, outputs).warnings()
    last["treatments"]["a"]["assigned"] += 200
    assert "stray_assignments" in Watcher(design, outputs).warnings()


def test_thin_bins_are_shown_by_covariate_and_raise_no_alarm(monkeypatch):
    def arrive(rng):
        return {"covariates": {name: rng.randrange(4) for name in TWELVE}}

    monkeypatch.setattr(view, "_TILES", 100)
    design = experiment(**POOLED, covariates=TWELVE)
    _, outputs = drifting_trial(design, 0, 3, 60, lambda rng, _: rng.random(), arrive=arrive)
    watcher = Watcher(design, outputs)
    shown = page(watcher)
    assert not watcher.warnings() and (shown["possible_bins"], shown["tiles"]) == (4**12, [])
    assert [each["name"] for each in shown["covariates"]] == list(TWELVE)
    totals = [each["assigned"] for each in shown["treatments"]]
    for each in shown["covariates"]:
        assert list(map(sum, zip(*(given for _, given in each["parts"]), strict=True))) == totals
    assert 20 < len(page(watcher, "x3=1")["tiles"]) < 70
    assert "covariates" not in page(watcher, blind=True)


FLOORED = {"method": "pooled", "min_probability": 0.15}
OTHERS = [{"method": "turns", "ratio": {"a": 3}}, {"method": "random"}, {"method": "thompson"}]


def thin_trial(seed, lost, allocation=FLOORED, **timing):
    """Most subjects have a bin of their own, and under `pooled` `c` soon gets most of them."""

    def arrive(rng):
        return {"covariates": {name: rng.randrange(17) for name in covariates}}

    def value(rng, given):
        return None if rng.random() < lost(given) else rng.random() < rates[given["treatment"]]

    covariates = {f"x{n}": {"levels": list(range(17))} for n in range(3)}
    rates = {"a": 0.3, "b": 0.3, "c": 0.6}
    design = experiment(edition=2, allocation=allocation, covariates=covariates)
    return design, drifting_trial(design, seed, 60, 20, value, arrive=arrive, **timing)[1]


@pytest.mark.parametrize("allocation", [FLOORED, *OTHERS])
def test_a_feed_that_loses_one_treatments_outcomes_is_found_in_bins_of_one_subject(allocation):
    def lost(given):
        return 0.8 if given["treatment"] == "b" else 0.1

    watcher = Watcher(*thin_trial(0, lost, allocation))
    assert list(watcher.warnings()) == ["uneven_missing"]
    assert "for “b” overall" in watcher.warnings()["uneven_missing"]


def test_in_bins_of_one_subject_a_bad_week_raises_no_alarm_and_stray_assignments_do():
    design, outputs = thin_trial(0, lambda given: 0.7 if given["batch"] > 30 else 0.02)
    assert not Watcher(design, outputs).warnings()
    for status in of_type(outputs, "status"):
        a, _, c = status["treatments"].values()
        if status["bin"].endswith(("1", "2", "3")):
            a["assigned"], c["assigned"] = a["assigned"] + c["assigned"], 0
    assert "too many for “a”" in Watcher(design, outputs).warnings()["stray_assignments"]


@pytest.mark.parametrize("allocation", OTHERS)
def test_in_bins_of_one_subject_a_bad_week_during_a_withdrawal_raises_no_alarm(allocation):
    def lost(given):
        return 0.9 if 20 <= given["batch"] < 40 else 0.02

    changes = {20: [withdraw("w", "b")], 40: [reinstate("r", "b")]}
    assert not Watcher(*thin_trial(0, lost, allocation, between=changes, at=10)).warnings()
