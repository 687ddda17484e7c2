"""`early`, `forget` and `learner = 2` through the Engine: benchmarks/learning.py, made small."""

import json
import random
from collections import Counter
from contextlib import closing

import pytest
import typer

from stream_alloc import Engine
from stream_alloc.engine.chain import BareEngine
from stream_alloc.learning.follower import Follower
from stream_alloc.learning.learner import Learner
from stream_alloc.log.audit import audit
from stream_alloc.log.journal import Journal
from stream_alloc.policy import Bins, Moments
from stream_alloc.policy.edition2 import pooled
from tests.learning.test_pooled import models, run, trial_events
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.events import SECRET, handle_all, of_type
from tests.support.learning_worlds import InEngine, Shop, between, changing, geometric, play, steady
from tests.support.messy_feed import messy_definition, messy_feed
from tests.support.site import write_experiment

AT_ONCE = (between(0, 0),) * 3
BOTH = {"early": True, "forget": True}


@pytest.fixture(autouse=True)
def no_fit_fails(caplog):
    yield
    assert not [each for each in caplog.get_records("call") if each.levelname == "ERROR"]


def played(shop, **allocation):
    player = InEngine(shop.engine(0, **allocation))
    return play(shop, 0, player), player


def forgotten(player):
    listed = (change for each in player.announcements for change in each.get("changes", ()))
    return {(each["batch"], each["treatment"], each["group"]) for each in listed}


def recommended(engine):
    return "".join(each["recommended"] for each in engine.status())


def remaining(engine):
    [status] = engine.status()
    return "".join(name for name, each in status["treatments"].items() if each["active"])


def definition(allocation, **changes):
    allocation = {"method": "pooled", **allocation}
    return e.definition(edition=2, covariates=e.GROUPS, allocation=allocation, **changes)


def trial(allocation, **changes):
    return e.Experiment.model_validate(definition(allocation, **changes))


@pytest.mark.parametrize("orders", [1, 3])
def test_early_learns_before_the_first_deadline(orders):
    shop = Shop(steady(0.1, 0.2, 0.3), (geometric(2),) * 3, 14, 14, 300, orders=orders)
    regret, player = played(shop, early=True)
    even_split = 0.1 * 14 * 300
    assert regret < 0.4 * even_split and recommended(player.engine) == "c"
    [status] = player.engine.status()
    assert [each["counted"] for each in status["treatments"].values()] == [0, 0, 0]


def test_early_comes_round_to_a_best_treatment_whose_purchases_all_come_last():
    shop = Shop(steady(0.2, 0.2, 0.35), (geometric(1), geometric(1), between(7, 8)), 8, 24, 300)
    regret, player = played(shop, early=True)
    assert recommended(player.engine) == "c" and regret < 0.15 * 300 * 13


@pytest.mark.parametrize(("after", "best"), [((0.2, 0.3, 0.1), "b"), ((0.8, 0.3, 0.4), "a")])
def test_forget_follows_a_change_and_says_when_it_came(after, best):
    shop = Shop(changing((0.2, 0.3, 0.4), after, 16), AT_ONCE, 0, 40, 200)
    regret, player = played(shop, forget=True)
    assert recommended(player.engine) == best and regret < played(shop)[0] / 2
    assert forgotten(player) and all(abs(batch - 16) <= 3 for batch, _, _ in forgotten(player))


def test_forget_keeps_the_outcomes_of_groups_that_did_not_change():
    def rates(batch, group):
        return 0.3, 0.1 if group == 2 and batch >= 12 else 0.6

    _, player = played(Shop(rates, AT_ONCE[:2], 0, 20, 400, groups=4), forget=True)
    assert recommended(player.engine) == "bbab"
    assert {group for _, _, group in forgotten(player)} == {"group=2"}


def test_forget_is_not_fooled_by_a_weekly_cycle_and_never_eliminates():
    def rates(batch, group):
        return [rate + 0.15 * (batch % 7 > 4) for rate in (0.2, 0.3, 0.6)]

    shop = Shop(rates, AT_ONCE, 0, 30, 200)
    _, player = played(shop, forget=True, min_probability=0.1)
    assert not forgotten(player) and remaining(player.engine) == "abc"
    assert remaining(played(shop, min_probability=0.1)[1].engine) == "c"


def test_the_second_learner_keeps_looking_in_a_group_that_the_first_shrinks_away():
    def chances_of_b(learner):
        levels = {"group": {"levels": list(range(6))}}
        allocation = {"method": "pooled", "learner": learner}
        design = e.experiment(
            edition=2, treatments=["a", "b"], covariates=levels, allocation=allocation
        )
        fitter, [factor] = Learner(design), Bins(design).factors
        for group, part in enumerate(factor.parts):
            of_b = (100, 33) if group == 5 else (1500, 375)
            for treatment, (subjects, successes) in enumerate([(8000, 2400), of_b]):
                fitter.add([part], treatment, 1, Moments(subjects, 0.0, *[float(successes)] * 4))
        model = fitter.fit()
        forecasts = (pooled.Forecaster(model).forecast([part]) for part in factor.parts)
        return [pooled.weights(each, [0, 1], 0)[1] / 1e6 for each in forecasts]

    first, second = chances_of_b(1), chances_of_b(2)
    assert first[5] < 0.002 and second[5] > 0.03 and second[0] < 0.002


def test_cohorts_that_were_followed_end_as_the_counted_outcomes():
    """Subjects report several times, and some are corrected or excluded before their deadline."""
    outcome = {"combine": "sum", "range": [0, 30], "deadline": 3, "missing": 0}
    engine, rng = Engine(trial({"early": True}, outcome=outcome), SECRET), random.Random(0)
    for batch in range(14):
        handle_all(engine, [e.arrival(10 * batch + n, group="xyz"[n % 3]) for n in range(10)])
        for number in range(20):
            subject = rng.randrange(max(0, batch - 2) * 10, batch * 10 + 10)
            id = f"{batch}.{number}"
            report = e.outcome(subject, rng.randrange(9), id=id)
            changes = [e.correction(subject, f"c{id}", 2), e.exclude(subject, id=f"x{id}")]
            engine.handle(rng.choices([report, *changes], [8, 1, 1])[0])
        engine.handle(e.boundary(batch))
    handle_all(engine, [e.boundary(f"last {n}") for n in range(3)])

    def totals(rows):
        found = Counter()
        for row in rows:
            count, origin, total = row["moments"][:3]
            found[row["treatment"], "count"] += count
            found[row["treatment"], "total"] += count * origin + total
        return +found

    for status in engine.status():
        assert totals(status["cohorts"]) == pytest.approx(totals(status["sums"]))


def test_a_new_learner_needs_only_each_bins_last_status():
    design = trial(BOTH)
    statuses = of_type(run(BareEngine(design, SECRET), trial_events(20)), "status")

    def fit(events):
        follower = Follower(design)
        for event in events:
            follower.see(event)
        return json.loads(follower.next_fit()())

    assert fit({each["bin"]: each for each in statuses}.values()) == fit(statuses)


def test_a_state_folder_carries_on_and_passes_its_audit(tmp_path):
    design = trial(BOTH)
    for start, rates in (0, (0.2, 0.8, 0.5)), (6, (0.9, 0.1, 0.2)):
        with Engine(design, SECRET, tmp_path) as engine:
            outputs = run(engine, trial_events(6, 60, rates, start))
            favourites = recommended(engine)
    assert models(outputs) == [f"1.{batch}" for batch in range(7, 13)] and favourites == "aaa"
    with closing(Journal(tmp_path, design, SECRET, read_only=True)) as journal:
        assert audit(journal).differences == 0


def test_an_amendment_can_begin_early_and_keeps_what_was_counted():
    outcome = {"deadline": 2, "missing": 0}
    engine = Engine(trial({}, outcome=outcome), SECRET)
    run(engine, trial_events(5))
    engine.handle(e.amend("v2", definition({"early": True}, outcome=outcome)))
    outputs = run(engine, trial_events(1, 3, start=5))
    assert models(outputs) == ["1.6"] and recommended(engine) == "bbb"


@pytest.mark.parametrize(
    ("rates", "changes", "expected"),
    [
        ((0.2, 0.8, 0.5), {"outcome": {"deadline": 3, "missing": 1, "better": "lower"}}, "aaa"),
        ((0.2, 0.9, 0.5), {"welfare": {"kind": "mean_variance", "risk_aversion": 1}}, "bbb"),
        ((0, 0, 0), {"outcome": {"deadline": 3, "missing": 0}}, "aaa"),
    ],
)
def test_both_keys_serve_other_outcomes(rates, changes, expected):
    engine = Engine(trial(BOTH, **changes), SECRET)
    handle_all(engine, [e.boundary("empty")])
    assert models(run(engine, trial_events(6, 60, rates))) and recommended(engine) == expected


@pytest.mark.parametrize("learner", [1, 2])
def test_run_with_no_state_folder_fits_only_for_the_second_learner(tmp_path, monkeypatch, learner):
    file = write_experiment(tmp_path / "trial.toml", **definition({"learner": learner}))
    events = [e.arrival("s", group="x"), e.outcome("s", 1), e.boundary(1)]
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    monkeypatch.setattr(typer, "echo", lambda text, err: notes.append(text))
    notes = []
    printed = invoke("run", file, tmp_path / "events.jsonl")
    assert ('"action":"model"' in printed) == (learner == 2)
    assert ("No model will be fitted" in "".join(notes)) == (learner == 1)


@pytest.mark.parametrize("seed", range(4))
def test_no_fit_fails_on_a_messy_feed(seed):
    table = messy_definition(seed) | {"allocation": {"method": "pooled"}}
    table["allocation"] |= [{"learner": 2}, {"early": True}, {"forget": True}, BOTH][seed % 4]
    events = [each for each in messy_feed(seed, 500, table) if each.get("type") != "model"]
    outputs = handle_all(Engine(e.Experiment.model_validate(table), SECRET), events)
    assert models(outputs)
