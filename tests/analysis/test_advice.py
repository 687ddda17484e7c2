"""The ranking, the verdicts that allow for many treatments, and the advice to ship."""

import json
from itertools import pairwise, product

import pytest

from stream_alloc.analysis.comparisons import Comparer, against_the_control
from stream_alloc.analysis.ranking import Pairs, rank
from stream_alloc.analysis.strata import PowerSums, StratumSums
from stream_alloc.reporter.reporter import Reporter
from tests.analysis.test_targeting import PEOPLE, old, trial_of
from tests.support import events as e
from tests.support.answer_worlds import coin, ended, given_by, in_groups
from tests.support.trials import Trial, find

WIDE = {"range": [-100, 100]}


def normal(**means):
    return lambda treatment, covariates, batch, rng: rng.gauss(means[treatment], 1)


def ranked(*batches, withdrawn=(), is_final=True, **design):
    """Each batch has the means of those that ran in it, each from 200 outcomes with a spread of 1.

    So a difference within one batch has a standard error of 0.1.
    """
    names = sorted({name for means in batches for name in means})
    experiment = e.experiment(edition=2, treatments=names, **{"outcome": WIDE} | design)

    def stratum(batch, means):
        chances = {n: 1 / len(means) if name in means else 0.0 for n, name in enumerate(names)}
        outcomes = {names.index(n): PowerSums.of([m - 1, m + 1] * 100, 4) for n, m in means.items()}
        return StratumSums("all", chances, 200 * len(means), outcomes, batch=batch)

    periods = [[stratum(*each)] for each in enumerate(batches, 1)].__iter__
    comparer = Comparer(experiment, 0.05, is_final=is_final)
    pairs = Pairs(comparer, periods, against_the_control(experiment, periods))
    return rank(pairs, withdrawn), pairs


def verdicts(ranking):
    return {row["against"]: row["verdict"] for row in ranking.overall.contrasts}


def test_the_order_comes_from_all_the_subjects_and_not_from_those_beside_the_control():
    ranking, _ = ranked({"a": 0, "b": 1, "c": 1.1}, *[{"b": 1, "c": 0.7}] * 6)
    assert (ranking.order, ranking.overall.winner) == (["b", "c", "a"], "b")
    against_c, against_a = ranking.overall.contrasts
    assert (against_c["subjects"], against_c["basis"]["last_batch"]) == (2800, 7)
    assert (against_a["subjects"], against_a["basis"]["last_batch"]) == (400, 1)
    assert ranking.chances["b"] > 0.99


def test_a_lower_mean_ranks_first_where_that_is_better():
    ranking, _ = ranked({"a": 0, "b": 1, "c": -1}, outcome=WIDE | {"better": "lower"})
    assert ranking.order == [*"cab"] and verdicts(ranking) == {"a": "better", "b": "better"}
    assert [row["difference"] for row in ranking.overall.contrasts] == pytest.approx([-1, -2])


def test_pairs_that_go_round_in_a_circle_lose_their_least_sure_lead():
    ranking, _ = ranked({"a": 1, "b": 0}, {"b": 0.8, "c": 0}, {"c": 0.1, "a": 0})
    assert ranking.order == [*"abc"] and ranking.overall.winner is None


def test_a_latecomer_that_never_met_the_control_is_best_through_the_one_that_did():
    ranking, _ = ranked({"a": 0, "b": 1}, {"b": 1, "c": 2})
    assert (ranking.order, ranking.overall.winner) == ([*"cba"], "c")
    assert "“c” is shown to beat “b”, and that to beat “a”" in ranking.overall.contrasts[1]["note"]


def test_holms_method_steps_down():
    alone, _ = ranked({"a": 0, "b": 0.21, "c": 0})
    assert alone.overall.contrasts[0]["final_interval"][0] > 0
    assert set(verdicts(alone).values()) == {None} and "luck" in alone.overall.contrasts[0]["note"]
    after_another, _ = ranked({"a": 0, "b": 0.21, "c": -0.5})
    assert after_another.overall.winner == "b"


def test_the_two_ends_of_equal_treatments_are_not_told_apart():
    ranking, _ = ranked({"a": 0, "b": 0.15, "c": -0.15})
    assert set(verdicts(ranking).values()) == {None}


def test_many_treatments_need_only_a_few_pairs_each():
    means = {f"t{n:02}": (7 * n % 30) / 10 for n in range(30)}
    ranking, pairs = ranked(means)
    assert ranking.order == sorted(means, key=means.get, reverse=True)
    assert len(pairs.measured) / 2 < 3 * len(means)


def test_with_no_outcomes_there_is_no_ranking_and_no_advice():
    results = Trial(None).engine.results()
    assert [results[key] for key in ("ranking", "contrasts", "cautions")] == [[], [], []]
    assert (results["best"], results["ship"], results["advice"]["leader"]) == (None, None, None)


def test_a_leader_that_beats_the_control_is_advised_before_it_is_settled():
    trial = Trial(normal(a=0, b=1, c=1), treatments=[*"abc"], outcome=WIDE).run(2, 150)
    results = trial.engine.results()
    leader, second, _ = results["ranking"]
    assert results["ship"] == {"treatment": leader} and results["best"] is None
    advice = results["advice"]
    assert not advice["settled"] and advice["gap"] == results["contrasts"][0]
    assert f"ahead of “{second}”, but that could be luck" in advice["reason"]
    trial.send(e.restart("again"))
    assert trial.engine.results(season=1)["ship"] is None


def test_a_withdrawn_treatment_is_never_advised():
    trial = Trial(normal(a=0, b=1, c=2), treatments=[*"abc"], outcome=WIDE).run(2, 150)
    trial.send(e.withdraw("w", "c") | {"reason": "two cases of liver injury"})
    results = trial.engine.results()
    assert (results["best"], results["ship"]) == ("c", {"treatment": "b"})
    assert results["withdrawn"] == [
        {"treatment": "c", "reason": "two cases of liver injury", "batch": 3}
    ]
    assert (results["advice"]["gap"]["against"], results["advice"]["settled"]) == ("a", True)
    trial.send(e.withdraw("x", "b"))
    assert trial.engine.results()["ship"] == {"treatment": "a"}


@pytest.mark.parametrize("effect", [old, lambda who: 0.8], ids=["rules", "one for all"])
def test_the_advice_is_an_event_that_gives_each_group_what_the_results_say(effect):
    def people(rng):  # nobody from Rome has come yet
        town = rng.choice(["Bath, UK", "Oslo"])
        return {"age": rng.choice([30, 45, 60, 70]), "sex": rng.choice("fm"), "town": town}

    trial = trial_of(effect, people=people)
    before = ended(trial)
    outputs = trial.send({"type": "ship", "id": "v1", **before["ship"]})
    assert not e.of_type(outputs, "rejection")
    everyone = list(product([30, 45, 60, 70], "fm", PEOPLE["town"]["levels"]))
    for number, (age, sex, town) in enumerate(everyone):
        [given] = trial.send(e.arrival(f"later {number}", age=age, sex=sex, town=town))
        said = given_by(before["targeting"], given["bin"].split(", "))
        assert given["treatment"] == said == ("b" if effect({"age": age}) > 0 else "a")
        trial.send(e.outcome(given["subject"], 50))
    after = trial.engine.results()
    assert after["flow"]["rolled_out"] == len(everyone)
    assert (after["comparisons"], after["ship"]) == (before["comparisons"], before["ship"])
    assert after["interventions"][-1].get("rules") == before["ship"].get("rules")


def test_under_a_welfare_a_group_that_needs_another_treatment_stops_the_advice():
    def outcome(treatment, who, batch, rng):
        lift = {"x": 2, "y": 2, "z": -1}[who["g"]]
        return rng.gauss(lift if treatment == "b" else 0, 1)

    welfare = {"kind": "mean_variance", "risk_aversion": 0.1}
    trial = Trial(outcome, outcome=WIDE, welfare=welfare, covariates={"g": {"levels": [*"xyz"]}})
    results = ended(trial.run(1, 600, in_groups(*"xyz")))
    assert results["best"] == "b" and results["ship"] is None
    assert "“a” is shown to be better for g=z" in results["advice"]["reason"]


@pytest.mark.parametrize(("rates", "size"), [((0.15, 0.85), 40), ((0, 1), 4)])
def test_a_control_that_goes_at_once_is_shown_to_be_worse(rates, size):
    trial = Trial(coin(a=rates[0], b=rates[1]))
    while not e.of_type(trial.outputs, "elimination"):
        trial.run(1, size)
    results = trial.run(3, size).engine.results()
    row = find(results)
    assert (row["verdict"], row["by_elimination"]) == ("better", True)
    assert results["ship"] == {"treatment": "b"} and min(row["interval"] or [0]) == 0


def test_a_figure_has_dates_where_a_clock_closed_its_batches():
    trial = Trial(coin(a=0.4, b=0.5))
    trial.send(e.boundary("clock 2026-03-01T00:00:00.000+00:00"))
    for _ in range(20):
        trial.enrol({})
    trial.send(e.boundary("clock 2026-03-02T00:00:00.000+00:00"))
    trial.send(e.boundary("clock out at five+00:00"))
    dates = {"since": "2026-03-01T00:00:00Z", "until": "2026-03-02T00:00:00Z"}
    assert trial.comparison()["basis"] == {"first_batch": 2, "last_batch": 2} | dates


def test_the_monitors_chances_follow_the_leaders_own_comparisons():
    def outcome(treatment, covariates, batch, rng):
        means = {"a": -9, "b": 0, "c": 0.5} if batch == 1 else {"b": 0, "c": -1}
        return rng.gauss(means[treatment], 1)

    trial = Trial(outcome, treatments=[*"abc"], outcome={"range": [-13, 5]}).run(4, 150)
    results = trial.engine.results()
    assert find(results, "all", "c")["difference"] > find(results, "all", "b")["difference"]
    trend = json.loads(dict(Reporter(trial.engine._record).publication())[b"trend"])
    assert results["best"] == "b" and trend["chances_of_best"]["b"] > 0.99


@pytest.mark.parametrize(("winners", "verdict"), [("b", "better"), ("cb", "better"), ("c", None)])
def test_only_an_elimination_by_the_one_ahead_ends_a_comparison(winners, verdict):
    _, pairs = ranked({"a": 0, "b": 0.25, "c": 0.2})
    beaten_by = {("all", loser): winner for loser, winner in pairwise(f"a{winners}")}
    comparer = Comparer(pairs.comparer.experiment, 0.05, is_final=False, beaten_by=beaten_by)
    compared = Pairs(comparer, pairs.periods).between("b", "a")
    comparer.judge_together([compared])
    assert compared.row["verdict"] == verdict
