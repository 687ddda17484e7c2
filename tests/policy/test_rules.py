"""The guardrails and `drop_losers` as pure functions, and a few runs of their benchmark."""

from statistics import median

import pytest
from scipy import stats

from stream_alloc.policy import Moments, Stratum
from stream_alloc.policy.rules import Rules, has_rules, is_full
from tests.support import events as e
from tests.support import harm_worlds as worlds

CRASH = {"better": "lower", "missing": 0, "guardrail": "withdraw"}


def design(**changes):
    return e.experiment(**{"edition": 2, "outcomes": {"crash": CRASH}} | changes)


def batch_of(*rates, part="all", size=200):
    """One stratum, in which each treatment has exactly this share of ones."""
    ones = [float(round(size * rate)) for rate in rates]
    outcomes = {each: Moments(size, 0.0, n, n, n, n) for each, n in enumerate(ones)}
    return [((part,), Stratum(dict.fromkeys(outcomes, size), outcomes))]


def after(rules, outcome, strata, batches=range(1, 11)):
    for batch in batches:
        rules.add(outcome, batch, strata)
    return rules


def gone(rules, withdrawn=(), needed=()):
    return [each.treatment for each in rules.withdrawals(withdrawn, needed)]


def test_only_guardrails_and_stopping_are_rules():
    assert has_rules(design())
    assert not has_rules(design(outcomes={"crash": {"missing": 0}}, stopping={}))
    capped = design(outcomes=None, stopping={"subjects": 5})
    assert has_rules(capped) and is_full(capped, 5) and not is_full(capped, 4)


def test_harm_is_caught_at_the_first_batch_that_shows_it_and_stays_caught():
    rules = after(Rules(design()), "crash", batch_of(0.05, 0.15, 0.01))
    [found] = rules.withdrawals(())
    assert (found.treatment, found.against, found.outcome) == (1, 0, "crash")
    assert found.batch == 2 and found.proof.difference == pytest.approx(0.1)
    assert found.proof.wealth >= found.proof.wealth_needed == pytest.approx(20 / 0.95)
    assert after(rules, "crash", batch_of(0.5, 0, 0), range(11, 20)).withdrawals(()) == [found]
    assert gone(rules, withdrawn=[1]) == gone(rules, withdrawn=[0, 2]) == []


def test_guardrails_share_the_error_and_one_that_warns_withdraws_nothing():
    outcomes = {"crash": CRASH | {"guardrail": "warn"}, "other": CRASH}
    rules = after(Rules(design(outcomes=outcomes)), "crash", batch_of(0.05, 0.15, 0.05))
    assert rules.caught()[0].proof.wealth_needed == pytest.approx(40 / 0.95) and not gone(rules)


@pytest.mark.parametrize("better, rates", [("lower", (0.1, 0.2, 0.4)), ("higher", (0.9, 0.8, 0.6))])
def test_harm_within_the_margin_is_tolerated(better, rates):
    crash = CRASH | {"better": better, "margin": 0.15}
    assert gone(after(Rules(design(outcomes={"crash": crash})), "crash", batch_of(*rates))) == [2]


def test_an_outcome_with_no_range_is_guarded_too():
    unbounded = design(elimination={"rule": "asymptotic"})
    assert not unbounded.outcomes["crash"].is_bounded
    assert gone(after(Rules(unbounded), "crash", batch_of(0.1, 0.2, 0.1))) == [1]


def test_after_a_reinstatement_only_later_subjects_count():
    rules, harmful = Rules(design()), batch_of(0.05, 0.15, 0.05)
    after(rules, "crash", harmful).reinstate(1, 15)
    assert not gone(after(rules, "crash", harmful, range(11, 15)))
    assert not gone(after(rules, "crash", batch_of(0.05, 0.05, 0.05), range(15, 17)))
    assert [rules.is_overruled(each) for each in rules.caught()] == [True]
    assert gone(after(rules, "crash", harmful, range(17, 25))) == [1]


def losers(**changes):
    return Rules(design(**{"outcomes": None, "stopping": {"drop_losers": True}} | changes))


def test_losers_go_but_a_control_that_is_held_out_stays():
    strata = batch_of(0.2, 0.3, 0.5)
    assert gone(after(losers(), None, strata)) == [0, 1]
    assert gone(after(losers(allocation={"holdout": 0.1}), None, strata)) == [1]


def test_losing_to_a_treatment_that_cannot_be_given_is_no_reason_to_go():
    assert gone(after(losers(), None, batch_of(0.3, 0.3, 0.5)), withdrawn=[2]) == []
    warned = losers(outcomes={"crash": CRASH | {"guardrail": "warn"}})
    assert gone(after(warned, None, batch_of(0.3, 0.3, 0.5))) == [1]
    assert gone(after(warned, "crash", batch_of(0.05, 0.05, 0.2))) == []


def test_a_loser_stays_if_some_group_is_shown_to_need_it():
    most, few = batch_of(0.5, 0.2, part="g=x", size=400), batch_of(0.3, 0.5, part="g=y", size=100)
    pair = {"treatments": ["a", "b"]}
    assert gone(after(losers(**pair), None, most + few)) == []
    assert gone(after(losers(**pair), None, most)) == [1]
    assert gone(after(losers(**pair), None, most), needed={(1, 0)}) == []


@pytest.mark.parametrize("bins", [1, 24])
def test_harm_is_found_as_soon_with_many_bins(bins):
    world = worlds.harm((0.01, 0.03), bins=bins, allocation=worlds.EVEN)
    sooner = [worlds.run(world, seed).subjects / 2 <= 900 for seed in range(30)]
    assert stats.binomtest(sum(sooner), 30, alternative="less").pvalue > 0.01


@pytest.mark.parametrize("allocation", worlds.ALLOCATIONS)
def test_a_harmless_treatment_is_seldom_withdrawn(allocation):
    world = worlds.harmless(allocation, 2, subjects=1000)
    went = sum(worlds.run(world, seed).withdrawn is not None for seed in range(20))
    assert stats.binomtest(went, 20, 0.05, alternative="greater").pvalue > 0.01


def test_a_loser_everywhere_goes_long_before_its_bins_could_tell():
    found = [worlds.run(worlds.loser(48), seed) for seed in range(7)]
    assert {each.withdrawn for each in found} == {"new"}
    assert median(each.subjects for each in found) <= 7000
