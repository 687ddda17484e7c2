"""Who gets what under edition 2, through the engine."""

import random
from collections import Counter

import pytest
from scipy.stats import chisquare

from stream_alloc import Engine
from stream_alloc.engine.editions import policy_of
from stream_alloc.policy.edition2.state import Rounds
from tests.policy.designs import design
from tests.support.events import SECRET, arrival, boundary, handle_all, of_type, outcome, withdraw


def given(engine, subjects, **fields):
    return [
        each["treatment"] for each in handle_all(engine, (arrival(n) | fields for n in subjects))
    ]


def engine_for(treatments=2, **tables):
    return Engine(design(treatments, edition=2, **tables), SECRET)


def imbalances(treatments):
    lead = 0
    for treatment in treatments:
        yield lead, treatment
        lead += 1 if treatment == "t0" else -1


@pytest.mark.parametrize(
    ("allocation", "most", "guessed"),
    [({}, 3, 7 / 12), ({"max_imbalance": 1}, 1, 3 / 4), ({"method": "random"}, None, 1 / 2)],
)
def test_the_best_guesser_and_the_largest_imbalance(allocation, most, guessed):
    steps = list(imbalances(given(engine_for(allocation=allocation), range(20_000))))
    right = sum(treatment == ("t1" if lead > 0 else "t0") for lead, treatment in steps)
    assert right / len(steps) == pytest.approx(guessed, abs=0.012)
    largest = max(abs(lead) for lead, _ in steps)
    assert largest == most if most else largest > 10


@pytest.mark.parametrize("method", ["turns", "random"])
def test_a_ratio(method):
    engine = engine_for(3, allocation={"method": method, "ratio": {"t1": 2, "t2": 5}})
    assignments = handle_all(engine, map(arrival, range(8000)))
    counts = Counter(each["treatment"] for each in assignments)
    slack = 15 if method == "turns" else 150
    assert counts == pytest.approx({"t0": 1000, "t1": 2000, "t2": 5000}, abs=slack)
    assert {each["probability"] for each in assignments} == {1 / 8, 2 / 8, 5 / 8}


def test_a_draw_follows_the_chances_that_the_test_is_told():
    allocation = {"max_imbalance": 2, "ratio": {"t2": 2}, "holdout": 0.2}
    policy, rng, rounds = (
        policy_of(design(3, edition=2, allocation=allocation)),
        random.Random(0),
        Rounds(),
    )
    offer, seen = policy.offer(policy.new_bin(), [], None), {}
    for _ in range(20_000):
        chances = tuple(sorted(policy.randomiser.chances(offer, rounds).items()))
        seen.setdefault(chances, Counter())[
            policy.randomiser.draw(offer, rounds, rng.getrandbits(128))
        ] += 1
    assert len(seen) >= 6
    for chances, counts in seen.items():
        assert counts.keys() <= dict(chances).keys()
        expected = [chance * counts.total() for _, chance in chances]
        assert (
            len(chances) == 1 or chisquare([counts[t] for t, _ in chances], expected).pvalue > 0.001
        )


def test_turns_are_taken_within_each_balance_level_and_make_no_bins():
    sites = {"site": {"levels": list(range(20)), "use": "balance"}}
    engine, rng = engine_for(covariates=sites, allocation={"max_imbalance": 1}), random.Random(0)
    leads = Counter()
    for subject in range(2000):
        [assignment] = engine.handle(arrival(subject, site=(site := rng.randrange(20))))
        leads[site] += 1 if assignment["treatment"] == "t0" else -1
        assert abs(leads[site]) <= 1 and assignment["bin"] == "all"


def test_a_holdout_outlasts_an_elimination_but_not_a_withdrawal():
    engine = engine_for(allocation={"holdout": 0.1})
    for subject, treatment in enumerate(given(engine, range(200))):
        engine.handle(outcome(subject, treatment == "t1"))
    [gone, status] = engine.handle(boundary(1))
    assert (gone["treatment"], status["treatments"]["t0"]["probability"]) == ("t0", 0.1)
    assert given(engine, range(200, 4200)).count("t0") == pytest.approx(400, abs=60)
    assert set(given(engine, range(5000, 5100), allowed=["t1"])) == {"t1"}
    engine.handle(withdraw("w", "t0"))
    assert set(given(engine, range(6000, 6300))) == {"t1"}


@pytest.mark.parametrize("rule", ["anytime", "asymptotic", "paper"])
def test_restricted_subjects_do_not_bias_a_comparison(rule):
    """Frail subjects do badly on anything, and cannot have t2. The treatments are all alike."""
    elimination = {"rule": rule} | ({"gamma": 0.04} if rule == "paper" else {})
    engine, rng, events = engine_for(3, elimination=elimination), random.Random(0), []
    for subject in range(6000):
        is_frail = subject % 2
        engine.handle(arrival(subject) | ({"allowed": ["t0", "t1"]} if is_frail else {}))
        engine.handle(outcome(subject, rng.random() < (0.1 if is_frail else 0.8)))
        events += engine.handle(boundary(subject)) if subject % 200 == 199 else []
    cells = events[-1]["treatments"]
    assert cells["t2"]["mean"] - cells["t0"]["mean"] > 0.3
    assert abs(cells["t2"]["difference"]) < 0.05 and not of_type(events, "elimination")


def test_paper_decides_in_the_same_batch_in_both_editions():
    def eliminations(edition):
        tables = {"expected_subjects": 5000, "elimination": {"rule": "paper", "gamma": 0.05}}
        engine, counts, found = Engine(design(3, edition=edition, **tables), SECRET), Counter(), []
        for batch in range(80):
            subjects = range(30 * batch, 30 * batch + 30)
            for subject, treatment in zip(subjects, given(engine, subjects), strict=True):
                counts[treatment] += 1
                value = counts[treatment] % 10 < {"t0": 8, "t1": 5, "t2": 2}[treatment]
                engine.handle(outcome(subject, value))
            found += of_type(engine.handle(boundary(batch)), "elimination")
        return [each | {"id": None} for each in found]

    assert len(eliminations(1)) == 2 and eliminations(2) == eliminations(1)
