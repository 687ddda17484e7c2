"""Quick seeded versions of `python -m benchmarks.method`."""

import numpy as np
import pytest

from tests.policy.designs import WELFARES
from tests.support import near_tie_worlds, rate_worlds, regret_worlds

ERROR_RUNS = 60

# The runs of each case, and how far above its target its mean plus one standard error may come out
# in so few. Only a target that is too near has an allowance, of at most three standard errors by
# the spread in docs/method.md. It is fixed: one that grew with the noise would excuse anything.
REGRET_RUNS = {
    ("close", "turns"): (30, 0),
    ("close", "thompson"): (6, 34),
    ("rare", "turns"): (30, 0),
    ("rare", "thompson"): (16, 19),
    ("clinic", "turns"): (30, 0),
    ("clinic", "thompson"): (12, 7),
    ("clinic, batches of 5", "turns"): (30, 0),
    ("scores", "turns"): (6, 0),
    ("scores", "thompson"): (4, 0),
    ("risky", "turns"): (6, 0),
    ("risky", "thompson"): (3, 4),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, method) for name, case in regret_worlds.CASES.items() for method in case.targets],
)
def test_regret_is_within_its_target(name, method):
    case, (runs, allowance) = regret_worlds.CASES[name], REGRET_RUNS[name, method]
    [regret] = regret_worlds.regrets(case, method, runs=runs, baselines=False, processes=1).values()
    # The standard error counts against it, so more noise can only make this fail.
    assert regret.mean + regret.standard_error <= case.targets[method] + allowance


def test_the_baselines_have_their_textbook_regret():
    regrets = regret_worlds.regrets(regret_worlds.CASES["clinic"], "turns", runs=60, processes=1)
    baselines = [regrets[name].mean for name in ("even_split", "ucb1", "beta_thompson")]
    assert baselines == pytest.approx([150, 43, 12], abs=3)


@pytest.mark.parametrize(
    ("case", "welfare", "method"),
    [
        *((case, "mean", "turns") for case in near_tie_worlds.CASES),
        *((near_tie_worlds.near_ties, welfare, "turns") for welfare in list(WELFARES)[1:]),
        (near_tie_worlds.near_ties, "mean", "thompson"),
    ],
)
def test_the_best_is_seldom_eliminated(case, welfare, method):
    mistakes = near_tie_worlds.mistakes(case, welfare, method, ERROR_RUNS, processes=1, edition=2)
    assert mistakes <= near_tie_worlds.ERROR * ERROR_RUNS


def test_so_many_runs_catch_a_rule_with_too_low_a_threshold():
    case = near_tie_worlds.near_ties
    mistakes = near_tie_worlds.mistakes(
        case, "mean", "turns", ERROR_RUNS, error=0.9, processes=1, edition=2
    )
    assert mistakes > near_tie_worlds.ERROR * ERROR_RUNS


@pytest.mark.parametrize("rule", rate_worlds.RULES)
def test_suboptimal_assignments_grow_like_log_n(rule):
    sizes = [10**7, 10**9, 10**11, 10**13]
    counts = rate_worlds.suboptimal_assignments(rule, sizes, 3, processes=1)
    assert rate_worlds.straightness(np.log(sizes), counts) > 0.9
    assert 0 < rate_worlds.exponent(sizes, counts) < 0.15
    if rule == "paper":  # the count B solves B = 2048 / gap² × log(n / B)
        assert counts == pytest.approx(51_200 * np.log(np.divide(sizes, counts)), rel=0.03)


def test_worst_case_regret_grows_like_the_square_root():
    sizes = [10**6, 10**9]
    regrets = [rate_worlds.worst_regret("paper", n, 1, processes=1) for n in sizes]
    assert rate_worlds.exponent(sizes, regrets) == pytest.approx(0.5, abs=0.05)


def test_regret_with_square_bins_grows_at_the_minimax_rate():
    results = [rate_worlds.square_bins("paper", 1, 1, splits, 1, 1) for splits in (4, 16)]
    assert rate_worlds.exponent(*zip(*results, strict=True)) == pytest.approx(2 / 3, abs=0.05)


@pytest.mark.parametrize("rule", rate_worlds.RULES)
def test_each_batch_of_delay_costs_one_blind_batch(rule):
    regrets = rate_worlds.regret_by_delay(rule, [0, 20, 40], 4, processes=1)
    assert np.diff(regrets) == pytest.approx([8000, 8000], rel=0.05)
