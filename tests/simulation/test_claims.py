"""Quick seeded versions of `python -m benchmarks.method`."""

import numpy as np
import pytest

from benchmarks import method_errors, method_rates, method_regret
from tests.policy.designs import WELFARES

ERROR_RUNS = 120


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, method) for name, case in method_regret.CASES.items() for method in case.targets],
)
def test_regret_is_not_clearly_above_its_target(name, method):
    case, runs = method_regret.CASES[name], 30 if method == "turns" else 6
    [regret] = method_regret.regrets(case, method, runs=runs, baselines=False, processes=1).values()
    assert regret.mean - 2 * regret.standard_error <= case.targets[method]


def test_the_baselines_have_their_textbook_regret():
    regrets = method_regret.regrets(method_regret.CASES["clinic"], "turns", runs=60, processes=1)
    baselines = [regrets[name].mean for name in ("even_split", "ucb1", "beta_thompson")]
    assert baselines == pytest.approx([150, 43, 12], abs=3)


@pytest.mark.parametrize(
    ("case", "welfare", "method"),
    [
        *((case, "mean", "turns") for case in method_errors.CASES),
        *((method_errors.near_ties, welfare, "turns") for welfare in list(WELFARES)[1:]),
        (method_errors.near_ties, "mean", "thompson"),
    ],
)
def test_the_best_is_seldom_eliminated(case, welfare, method):
    mistakes = method_errors.mistakes(case, welfare, method, ERROR_RUNS, processes=1, edition=2)
    assert mistakes <= method_errors.ERROR * ERROR_RUNS


def test_so_many_runs_catch_a_rule_with_too_low_a_threshold():
    case = method_errors.near_ties
    mistakes = method_errors.mistakes(
        case, "mean", "turns", ERROR_RUNS, error=0.9, processes=1, edition=2
    )
    assert mistakes > method_errors.ERROR * ERROR_RUNS


@pytest.mark.parametrize("rule", method_rates.RULES)
def test_suboptimal_assignments_grow_like_log_n(rule):
    sizes = [10**7, 10**9, 10**11, 10**13]
    counts = method_rates.suboptimal_assignments(rule, sizes, 8, processes=1)
    assert method_rates.straightness(np.log(sizes), counts) > 0.9
    assert 0 < method_rates.exponent(sizes, counts) < 0.15
    if rule == "paper":  # the count B solves B = 2048 / gap² × log(n / B)
        assert counts == pytest.approx(51_200 * np.log(np.divide(sizes, counts)), rel=0.03)


def test_worst_case_regret_grows_like_the_square_root():
    sizes = [10**6, 10**9]
    regrets = [method_rates.worst_regret("paper", n, 2, processes=1) for n in sizes]
    assert method_rates.exponent(sizes, regrets) == pytest.approx(0.5, abs=0.05)


def test_regret_with_square_bins_grows_at_the_minimax_rate():
    results = [method_rates.square_bins("paper", 1, 1, splits, 1, 1) for splits in (4, 16)]
    assert method_rates.exponent(*zip(*results, strict=True)) == pytest.approx(2 / 3, abs=0.05)


@pytest.mark.parametrize("rule", method_rates.RULES)
def test_each_batch_of_delay_costs_one_blind_batch(rule):
    regrets = method_rates.regret_by_delay(rule, [0, 20, 40], 4, processes=1)
    assert np.diff(regrets) == pytest.approx([8000, 8000], rel=0.05)
