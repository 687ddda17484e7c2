"""A method version means the same bits on every machine and in every release."""

import hashlib
import json

from stream_alloc.engine.editions import policy_of
from stream_alloc.policy import Moments
from tests.policy.designs import WELFARES, design, sample

# Never edit a digest: logs replay under the version that wrote them. Add a version instead.
DIGESTS = {1: "289a6bfff5b2ae667b14142c061b87a3"}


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


def test_the_numbers_of_this_method_version_have_not_changed():
    settings = [("anytime", "turns"), ("anytime", "thompson"), ("paper", "turns")]
    text = json.dumps([list(decisions(name, *each)) for name in WELFARES for each in settings])
    assert all(f'"{test}"' in text for test in ("pairwise", "limits", "paper"))
    assert hashlib.sha256(text.encode()).hexdigest()[:32] == DIGESTS[1]
