"""Worlds in which the best treatment barely leads, to count how often a rule eliminates it."""

from scipy.optimize import brentq

from stream_alloc.simulation.runner import run_many
from stream_alloc.simulation.synthetic import SyntheticWorld
from tests.policy.designs import WELFARES, design
from tests.support.method_worlds import GrowingWorld, scenario

ERROR = 0.05
# Chances of success. Above a half, every welfare prefers the higher.
BEST, REST = 0.7001, 0.7


def _steady_match(experiment, rival, lead):
    """A Beta outcome, of a quite different shape, whose welfare is the rival's plus `lead`."""
    by_mean = experiment.welfare.kind in ("mean", "mean_variance", "custom")

    def beta(free):
        return (free, 1e-4) if by_mean else (0.5, free)

    def miss(free):
        [truth] = SyntheticWorld(experiment, scenario([rival, beta(free)], 1, 1)).truths
        return truth.welfare[0, 1] - truth.welfare[0, 0] - lead

    return beta(brentq(miss, 0.001, 0.99 if by_mean else 0.24))


def near_ties(make):
    experiment = make(3)
    return experiment, GrowingWorld(experiment, [BEST, REST, REST], 10**6, 30, 0.7)


def rare_large_outcomes(make):
    """The best hides its rare gains, or its rival hides rare losses."""
    experiment = make(2)
    if experiment.welfare.kind == "mean":
        outcomes = [0.03, _steady_match(experiment, 0.03, -1e-4)]
    else:
        outcomes = [0.97, _steady_match(experiment, 0.97, 1e-4)]
    return experiment, GrowingWorld(experiment, outcomes, 10_000, 10, 0.5)


def twenty_treatments(make):
    experiment = make(20)
    return experiment, GrowingWorld(experiment, [BEST] + [REST] * 19, 200_000, 400, 2)


def boundary_after_every_subject(make):
    experiment = make(2)
    return experiment, SyntheticWorld(experiment, scenario([BEST, REST], 100, 1))


def good_news_later(make):
    """The best treatment's good news takes six batches, and everything else none."""
    experiment = make(2, outcome={"deadline": 6})
    outcomes = [{"mean": BEST, "reporting": {"good_news_delay": 6}}, REST]
    return experiment, SyntheticWorld(experiment, scenario(outcomes, 5000, 200))


CASES = (
    near_ties,
    rare_large_outcomes,
    twenty_treatments,
    boundary_after_every_subject,
    good_news_later,
)


def mistakes(case, welfare, method, runs, error=ERROR, processes=None, edition=1):
    def make(treatments, **tables):
        return design(
            treatments,
            edition=edition,
            welfare=WELFARES[welfare],
            allocation={"method": method},
            elimination={"error": error},
            **tables,
        )

    results = run_many(*case(make), runs=runs, processes=processes)
    return sum(run.best_eliminated[0] for run in results)
