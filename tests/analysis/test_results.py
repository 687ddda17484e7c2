"""`Engine.results()`, in worlds where the answer is known."""

import json
from statistics import fmean, pstdev

import pytest
from scipy import stats

from stream_alloc import Engine, UserError
from tests.support import events as e
from tests.support.trials import Trial, find, holds, width

WIDE = {"range": [-100, 100]}
NEVER = {"error": 1e-50}
SEXES = {"sex": {"levels": ["f", "m"]}}
AGES = {"age": {"range": [18, 110], "cuts": [40, 65]}}


def sex(rng):
    return {"sex": rng.choice("fm")}


def person(rng):
    return sex(rng) | {"age": rng.uniform(18, 90)}


def normal(effect=lambda covariates: 1, rise=0.0):
    def outcome(treatment, covariates, batch, rng):
        return rng.gauss(10 + rise * batch + (treatment != "a") * effect(covariates), 1)

    return outcome


def within_batches(rows):
    """The batches' differences, weighted by their precision, as in a regression on batch."""
    gaps, weights = [], []
    for batch in {row["batch"] for row in rows}:
        own = [row for row in rows if row["batch"] == batch]
        b, a = ([row["outcome"] for row in own if row["treatment"] == name] for name in "ba")
        gaps.append(fmean(b) - fmean(a))
        weights.append(len(a) * len(b) / len(own))
    return fmean(gaps, weights)


def test_one_bin_gives_welchs_interval_and_only_once_it_is_final():
    trial = Trial(normal(), outcome={"range": [0, 900]}, allocation={"method": "random"})
    assert trial.run(4, 100).comparison()["final_interval"] is None
    trial.send(e.arrival("last"))
    results = trial.finish().engine.results()
    assert results["finished"] and not results["final"] and not find(results)["final_interval"]
    trial.send(e.boundary("deadline"))
    results = json.loads(json.dumps(trial.engine.results(), allow_nan=False))
    row = find(results)
    b, a = ([r["outcome"] for r in trial.rows if r["treatment"] == name] for name in "ba")
    assert results["final"] and (row["against"], row["subjects"]) == ("a", 400)
    assert row["difference"] == pytest.approx(within_batches(trial.rows))
    welch = list(stats.ttest_ind(b, a, equal_var=False).confidence_interval())
    assert row["final_interval"] == pytest.approx(welch, abs=0.02 * width(welch))
    assert row["relative"]["difference"] == pytest.approx(fmean(b) / fmean(a) - 1, rel=0.01)
    assert holds(row["relative"]["interval"], 0.1)
    assert width(trial.comparison(confidence=0.8)["final_interval"]) < 0.7 * width(welch)


@pytest.mark.parametrize("seed", range(5))
def test_a_trial_of_400_has_useful_intervals(seed):
    def pressure(treatment, covariates, batch, rng):
        return rng.gauss({"a": 145, "b": 138, "c": 143}[treatment], 15)

    outcome = {"range": [60, 220], "better": "lower"}
    trial = Trial(pressure, seed, treatments=[*"abc"], outcome=outcome, covariates=AGES | SEXES)
    results = trial.run(10, 40, person).finish().engine.results()
    assert len(results["comparisons"]) == 2 * (1 + 5 + 6)
    for name in "bc":
        samples = ([r["outcome"] for r in trial.rows if r["treatment"] == t] for t in (name, "a"))
        usual, row = stats.ttest_ind(*samples).confidence_interval(), find(results, "all", name)
        assert width(row["interval"]) <= 2.3 * width(usual)
        assert width(row["final_interval"]) <= 1.15 * width(usual)
    assert find(results)["difference"] < 0 and find(results)["verdict"] == "better"


def test_a_bin_that_was_randomised_for_longer_does_not_weigh_more():
    effect = normal(lambda covariates: 3 * (covariates["sex"] == "f"), rise=0.02)
    trial = Trial(effect, outcome={"range": [5, 20]}, covariates=SEXES).run(30, 100, sex).finish()
    assert [each["bin"] for each in e.of_type(trial.outputs, "elimination")] == ["sex=f"]
    row, women = trial.comparison(), trial.comparison("sex=f")
    assert row["difference"] == pytest.approx(1.5, abs=0.3) and row["stopped_early"]
    assert women["only_in_group"] and not trial.comparison("sex=m")["only_in_group"]
    low, high = women["final_interval"]
    assert women["difference"] - low > high - women["difference"]


def test_a_group_that_is_merely_significant_alone_is_not_said_to_differ():
    alone = differing = 0
    for seed in range(10):
        design = {"outcome": WIDE, "covariates": AGES | SEXES}
        trial = Trial(normal(lambda _: 0.25), seed, **design).run(1, 400, person).finish()
        rows = trial.engine.results()["comparisons"][1:]
        alone += {row["verdict"] for row in rows} == {"better", None}
        differing += any(row["differs_from_rest"] for row in rows)
    assert alone >= 7 and differing <= 1


def test_a_latecomer_and_a_paused_treatment_meet_only_their_contemporaries():
    trial = Trial(normal(rise=0.3), outcome=WIDE, elimination=NEVER).run(8, 100)
    trial.send(e.amend("v2", trial.table | {"treatments": [*"abc"]}, reason="a new drug"))
    assert trial.comparison(treatment="c")["difference"] is None
    trial.run(3, 150).send(e.withdraw("w", "b"))
    trial.run(5, 100).send(e.reinstate("r", "b"))
    results = trial.run(1, 100).finish().engine.results()
    for name in "bc":
        assert find(results, "all", name)["difference"] == pytest.approx(1, abs=0.2)
    actions = [each["action"] for each in results["interventions"]]
    assert actions == ["amend", "withdraw", "reinstate", "finish"]
    assert "treatments was" in results["interventions"][0]["changes"][0]


def test_where_two_never_met_there_is_no_number():
    effect = normal(lambda covariates: 4 * (covariates["sex"] == "f"))
    trial = Trial(effect, outcome={"range": [5, 20]}, covariates=SEXES).run(5, 100, sex)
    trial.send(e.amend("v2", trial.table | {"treatments": [*"abc"]}))
    results = trial.run(4, 100, sex).finish().engine.results()
    for group in ("all", "sex=f"):
        row = find(results, group, "c")
        assert (row["difference"], row["interval"], row["final_interval"]) == (None, None, None)
        assert "never given out at the same time" in row["note"]
    assert holds(find(results, "sex=m", "c")["interval"], 0)


def test_subjects_with_an_allowed_list_count_by_their_number_and_bring_no_bias():
    def outcome(treatment, covariates, batch, rng):
        kinds = {"ab": (20, 4), "ac": (-20, 0), "": (0, 0)}
        level, effect = kinds["".join(covariates.get("allowed", ""))]
        return rng.gauss(level + effect * (treatment == "b"), 1)

    trial = Trial(outcome, treatments=[*"abc"], outcome=WIDE, elimination=NEVER)
    trial.run(5, 300, allowed=lambda rng: rng.choice([None, [*"ab"], [*"ac"]])).finish()
    assert trial.comparison()["difference"] == pytest.approx(2, abs=0.25)
    assert trial.comparison(treatment="c")["difference"] == pytest.approx(0, abs=0.25)


@pytest.mark.parametrize("allocation", [{"max_imbalance": 1}, {"method": "thompson"}])
def test_thousands_of_bins_with_a_few_subjects_in_each(allocation):
    covariates = {name: {"levels": [0, 1, 2, 3]} for name in "uvwxyz"}
    effect = normal(lambda covariates: 2 * (covariates["u"] == 0), rise=0.1)
    trial = Trial(effect, outcome=WIDE, covariates=covariates, allocation=allocation)
    trial.run(5, 400, lambda rng: {name: rng.randrange(4) for name in covariates}).finish()
    results = trial.engine.results()
    assert len(trial.bins) > 1500 and len(results["comparisons"]) == 1 + 24
    assert holds(find(results)["interval"], 0.5) and width(find(results)["final_interval"]) < 0.3
    assert [row["group"] for row in results["comparisons"] if row["only_in_group"]] == ["u=0"]


def test_an_interval_waits_for_enough_outcomes_and_for_a_tail():
    trial = Trial(normal(), outcome=WIDE)
    assert trial.comparison()["difference"] is None
    row = trial.run(1, 20).comparison()
    assert row["difference"] and not row["interval"] and "too few" in row["note"]

    def one_purchase(treatment, covariates, batch, rng):
        return 80.0 * (rng.random() < 0.005)

    row = Trial(one_purchase, elimination={"rule": "asymptotic"}).run(1, 500).finish().comparison()
    assert not row["final_interval"] and "differ from the rest" in row["note"]


def test_outcomes_that_never_vary_do_not_give_an_interval_of_no_width():
    row = Trial(lambda *_: 0.0).run(1, 2000).finish().comparison()
    assert row["difference"] == 0 and row["relative"] is None
    assert row["final_interval"] == pytest.approx([-0.003, 0.003], rel=0.1)  # the rule of three
    row = Trial(lambda treatment, *_: float(treatment == "b")).run(1, 200).finish().comparison()
    assert row["difference"] == 1 and 0.9 < row["interval"][0] < row["interval"][1] == 1


def test_outcomes_far_from_zero_lose_no_precision():
    def distant(*arguments):
        return 1e9 + normal()(*arguments)

    rule = {"elimination": {"rule": "asymptotic"}}
    near, far = (Trial(each, **rule).run(1, 200).comparison() for each in (normal(), distant))
    assert far["interval"] == pytest.approx(near["interval"], abs=1e-5)


@pytest.mark.parametrize(
    ("welfare", "of", "variance"),
    [
        # With the variance of one normal outcome's influence, for each side.
        ({"kind": "mean_variance", "risk_aversion": 1}, lambda m, s: m - s * s / 2, 49.5 + 1.5),
        ({"kind": "sharpe", "min_variance": 0.1}, lambda m, s: m / s, 7.72 + 51),
    ],
)
def test_a_welfare_that_weighs_risk_is_compared_too(welfare, of, variance):
    def risky(treatment, covariates, batch, rng):
        return rng.gauss(11, 3) if treatment == "b" else rng.gauss(10, 1)

    trial = Trial(risky, outcome=WIDE, welfare=welfare).run(1, 4000).finish()
    row = trial.comparison()
    b, a = ([r["outcome"] for r in trial.rows if r["treatment"] == name] for name in "ba")
    assert row["difference"] > 0 and row["verdict"] == "worse"
    found = row["welfare"]
    assert found["difference"] == pytest.approx(of(fmean(b), pstdev(b)) - of(fmean(a), pstdev(a)))
    assert holds(found["interval"], of(11, 3) - of(10, 1))
    assert width(found["final_interval"]) == pytest.approx(3.92 * (variance / 2000) ** 0.5, 0.15)


def test_late_corrections_and_exclusions_reach_the_results_and_not_the_status():
    trial = Trial(normal(), outcome=WIDE).run(1, 100)
    before, status = trial.comparison(), trial.engine.status()
    own = [row for row in trial.rows if row["treatment"] == "b"]
    trial.send(e.correction(own[0]["subject"], "fix", own[0]["outcome"] + 5, reason="a slip"))
    assert trial.comparison()["difference"] == pytest.approx(before["difference"] + 5 / len(own))
    trial.send(e.exclude(own[0]["subject"], reason="a bot"))
    results = trial.engine.results()
    assert find(results)["mean"] == pytest.approx(fmean(row["outcome"] for row in own[1:]))
    assert results["flow"]["treatments"]["b"]["excluded"] == 1 and trial.engine.status() == status
    told = [(c["type"], c["reason"], c["after_counting"]) for c in results["corrections"]]
    assert told == [("correction", "a slip", True), ("exclude", "a bot", True)]


@pytest.mark.parametrize("missing", ["ignore", 0])
def test_how_far_missing_outcomes_could_move_it(missing):
    def lossy(treatment, covariates, batch, rng):
        return None if rng.random() < (0.4 if treatment == "b" else 0.1) else rng.random()

    trial = Trial(lossy, outcome={"missing": missing}, elimination=NEVER).run(1, 400).finish()

    def mean(name, stand_in):
        values = (row["outcome"] for row in trial.rows if row["treatment"] == name)
        return fmean(stand_in if value is None else value for value in values)

    row = trial.comparison()
    if missing == 0:
        assert row["difference"] == pytest.approx(mean("b", 0) - mean("a", 0))
        assert row["missing"] is None
    else:
        worst = [mean("b", 0) - mean("a", 1), mean("b", 1) - mean("a", 0)]
        assert row["missing"]["bounds"] == pytest.approx(worst) and holds(row["interval"], 0)


def test_a_bin_that_reports_early_is_not_counted_ahead_of_the_others():
    trial = Trial(normal(), outcome=WIDE | {"deadline": 5}, covariates=SEXES).run(1, 100, sex)
    trial.send(e.arrival("slow", sex="f"))
    results = trial.run(2, 100, sex).engine.results()
    assert (results["batches"], find(results)["subjects"]) == (1, 100)
    assert sum(each["waiting"] for each in results["flow"]["treatments"].values()) == 201


@pytest.mark.parametrize("edition", [1, 2])
def test_it_covers_one_season(edition):
    def turning(treatment, covariates, batch, rng):
        return rng.gauss((treatment == "b") * (2 if batch <= 3 else -2), 1)

    trial = Trial(turning, edition=edition, outcome=WIDE | {"deadline": 1}).run(3, 60)
    trial.send(e.restart("again"))
    results = trial.run(1, 80).engine.results()
    assert (results["season"], results["flow"]["other_seasons"]) == (2, 180)
    assert holds(find(results)["interval"], -2) and find(results)["subjects"] == 80
    first = trial.comparison(season=1)  # its third batch was not yet due
    assert holds(first["interval"], 2) and first["subjects"] == 120
    for options, message in [({"season": 3}, "no season 3"), ({"confidence": 95}, "such as 0.95")]:
        with pytest.raises(UserError, match=message):
            trial.engine.results(**options)


def test_the_flow_counts_each_subject_once():
    trial = Trial(normal(), outcome=WIDE, covariates=SEXES).run(1, 10, sex)
    for event in [
        *[e.arrival("never", sex="?")] * 2,
        *(e.arrival("retried"), e.arrival("retried", sex="f"), e.exclude("retried")),
        {"type": "arrival", "subject": "tester", "forced": "b"},
        *(e.finish("end"), e.arrival("too late", sex="f")),
        *(e.finish("roll", roll_out=True), e.arrival("customer", sex="m")),
    ]:
        trial.send(event)
    results = trial.engine.results()
    flow = results["flow"]
    assert results["final"] and flow["rejected_for"] == {"finished": 1, "invalid_event": 1}
    assert [flow[key] for key in ("arrived", "assigned", "forced", "rolled_out")] == [15, 11, 1, 1]


def test_reading_it_along_the_way_changes_nothing():
    trial = Trial(normal(), outcome=WIDE, allocation={"method": "thompson"})
    for _ in range(6):
        trial.run(1, 200).engine.results()
    unread = Engine(trial.experiment, trial.secret)
    assert e.handle_all(unread, trial.events) == trial.outputs
    assert unread.results() == trial.engine.results()


def test_the_parts_of_a_number_that_is_cut_by_a_level_name_that_level():
    age = {"by": "sex", "cuts_for": {"f": [50], "m": [40]}}
    trial = Trial(normal(), outcome=WIDE, covariates={"age": age} | SEXES).run(1, 200, person)
    assert [row["group"] for row in trial.engine.results()["comparisons"]] == [
        *("all", "sex=f", "sex=m", "sex=f, age<50", "sex=f, age>=50"),
        *("sex=m, age<40", "sex=m, age>=40"),
    ]


def test_a_finish_is_listed_in_the_batch_that_it_closed():
    engine = Engine(e.experiment(edition=2), e.SECRET)
    events = [e.arrival("s"), e.boundary(1), e.arrival("t"), e.finish("end")]
    e.handle_all(engine, [*events, e.finish("again", roll_out=True)])
    assert [each["batch"] for each in engine.results()["interventions"]] == [2, 3]


@pytest.mark.parametrize("is_late", [False, True])
def test_a_subject_who_is_included_again_counts_as_if_never_excluded(is_late):
    def results_after(*events):
        trial = Trial(normal(), outcome=WIDE).run(1, 40)
        trial.send(e.arrival("p1"))
        for event in events:
            trial.send(event)
            trial.engine.results()
        return trial.engine.results()

    outcome, ends = e.outcome("p1", 40), [e.boundary("x"), e.boundary("y")]
    others = [each for n in range(9) for each in (e.arrival(n), e.outcome(n, 10 + n))]
    include = {"type": "include", "subject": "p1", "id": "i1", "reason": "rejoined"}
    last = [*ends, include] if is_late else [include, *ends]
    found = results_after(*others, e.exclude("p1"), outcome, *last)
    expected = results_after(*others, outcome, *ends)
    assert found["comparisons"] == expected["comparisons"] and find(found)["subjects"] == 50
    assert sum(each["excluded"] for each in found["flow"]["treatments"].values()) == 0
    told = [(each["type"], each["still_excluded"]) for each in found["corrections"]]
    assert told == [("exclude", False), ("include", False)]
