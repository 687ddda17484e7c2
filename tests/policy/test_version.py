"""A method version means the same bits on every machine and in every release."""

import hashlib
import json
from itertools import count, islice

from stream_alloc.engine.chain import BareEngine
from stream_alloc.engine.editions import policy_of
from stream_alloc.policy import Moments
from tests.policy.designs import WELFARES, design, sample
from tests.support import events as e
from tests.support import pooled_worlds

# Never edit a digest: logs replay under the version that wrote them. Add a version instead.
DIGESTS = {1: "289a6bfff5b2ae667b14142c061b87a3", 2: "7d48279ac4c9a123e47d20de8bf6bb49"}
LEARNER_DIGESTS = {2: "f96a382853ef38ec52c66f86a6976a96"}


def decisions(welfare, rule, method):
    floor = {"min_variance": 1} if welfare == "coefficient_of_variation" else {}
    policy = policy_of(
        design(
            3,
            outcome={"range": [1, 8]},
            welfare=WELFARES[welfare] | floor,
            elimination={"rule": rule} | ({"gamma": 0.01} if rule == "paper" else {}),
            allocation={"method": method},
        )
    )
    moments, remaining = [Moments() for _ in range(3)], [0, 1, 2]
    for size in (1, 5, 30, 200, 1000):
        for treatment, each in enumerate(moments):
            spread = (index * 7919 % 1009 / 1009 for index in range(size, 2 * size + treatment))
            each.merge(sample(1 + x * (7 - 2 * treatment * x) for x in spread))
        assigned = [each.count for each in moments]
        yield policy.eliminate(0, moments, assigned, remaining)
        yield policy.weights(moments, remaining)
        yield [policy.estimate(each) for each in moments]
        yield policy.recommend(moments, assigned, remaining)


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def test_the_numbers_of_method_1_have_not_changed():
    settings = [("anytime", "turns"), ("anytime", "thompson"), ("paper", "turns")]
    text = json.dumps([list(decisions(name, *each)) for name in WELFARES for each in settings])
    assert all(f'"{test}"' in text for test in ("pairwise", "limits", "paper"))
    assert digest(text) == DIGESTS[1]


def outputs(welfare, rule, method):
    """Through small strata and large ones."""
    floor = {"min_variance": 1} if welfare == "coefficient_of_variation" else {}
    trial = e.experiment(
        edition=2,
        outcome={"range": [1, 8], "deadline": 0},
        welfare=WELFARES[welfare] | floor,
        elimination={"rule": rule} | ({"gamma": 0.01} if rule == "paper" else {}),
        allocation={"method": method},
        covariates=e.GROUPS,
        expected_subjects=2000,
    )
    engine, subjects = BareEngine(trial, e.SECRET), count()
    for batch, size in enumerate((1, 2, 3, 4, 5, 4, 30, 200, 600), 1):
        for subject in islice(subjects, size):
            [given] = engine.handle(e.arrival(subject, group="x"))
            x, treatment = subject * 7919 % 1009 / 1009, "abc".index(given["treatment"])
            if subject % 17:
                engine.handle(e.outcome(subject, 1 + x * (7 - 3 * treatment * x)))
            yield treatment, given["probability"]
        for event in engine.handle(e.boundary(batch)):
            if event["type"] == "elimination":
                yield [
                    event.get(key) for key in ("treatment", "beaten_by", "rule", "test", "wealth")
                ]
        engine.handle(e.model(batch, [[batch, 3, -batch]] * 3))


def test_the_decisions_of_method_2_have_not_changed():
    settings = [("anytime", "turns"), ("anytime", "thompson"), ("paper", "turns")]
    cases = [(name, *each) for name in WELFARES for each in settings]
    cases += [("mean", "asymptotic", "random"), ("mean", "anytime", "pooled")]
    text = json.dumps([list(outputs(*each)) for each in cases])
    assert all(f'"{test}"' in text for test in ("pairwise", "asymptotic", "paper"))
    assert digest(text) == DIGESTS[2]


def test_the_learner_of_method_2_has_not_changed():
    """An `Engine` with no state folder fits again when it is sent its events again."""
    world = pooled_worlds.uniform(pooled_worlds.crossed, 0, subjects=3000, covariates=4)
    welfares = {}, {"kind": "mean_variance", "risk_aversion": 1}
    engines = (pooled_worlds.engine_for(world, 0, welfare=each) for each in welfares)
    given = [pooled_worlds.through_engine(world, engine) for engine in engines]
    assert digest(json.dumps(given)) == LEARNER_DIGESTS[2]
