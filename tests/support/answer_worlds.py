"""Worlds in which a careless analysis gives the wrong answer, each run through `Engine`.

A world is a function of a seed. It says, by name, which things happened in that run. Its
decorator gives the share of runs in which each of them should.
"""

import json
import random
from collections import defaultdict
from itertools import product
from math import prod
from statistics import fmean
from typing import NamedTuple

import numpy as np

from stream_alloc.reporter.reporter import Reporter
from tests.support import events as e
from tests.support.trials import Trial, find, holds, width

WORLDS = {}


class Target(NamedTuple):
    """The least and the most that a figure may be, as a mean over the runs."""

    least: float = 0.0
    most: float = 1.0

    def is_met(self, values):
        """Allows two standard errors."""
        mean = fmean(values)
        nearest = min(self.most, max(self.least, mean))
        is_share = all(isinstance(each, bool) for each in values)
        variance = nearest * (1 - nearest) if is_share else np.var(values)
        return abs(mean - nearest) <= 2 * (variance / len(values)) ** 0.5


ALWAYS, NEVER = Target(least=1), Target(most=0)
NEARLY_ALWAYS, BY_LUCK = Target(least=0.95), Target(most=0.05)
MEASURED = Target(-np.inf, np.inf)


def world(runs, **targets):
    def register(function):
        WORLDS[function.__name__] = function, runs, targets
        return function

    return register


def coin(**rates):
    return lambda treatment, covariates, batch, rng: float(rng.random() < rates[treatment])


def kinds(results):
    return [each["kind"] for each in results["cautions"]]


def claims_a_difference(results):
    rows = [row for row in results["comparisons"] + results["contrasts"] if row["kind"] == "all"]
    return bool(results["best"] or results["ship"] or any(row["verdict"] for row in rows))


def ended(trial):
    """The results, once the trial is finished and its last batch has been counted."""
    trial.finish()
    for number in range(trial.experiment.deadline_batches):
        trial.send(e.boundary(f"after {number}"))
    return trial.engine.results()


def given_by(ship, parts):
    """The treatment that some advice gives to a bin with these parts."""
    rules = ship.get("rules") or [{"conditions": [], **ship}]
    fitting = (r for r in rules if all(set(parts) & set(c["parts"]) for c in r["conditions"]))
    return next(fitting)["treatment"]


class Shop(Trial):
    """Only outcomes other than 0 are sent, each after `delay(treatment, rng)` batches."""

    def __init__(self, outcome, delay, seed, deadline, **design):
        super().__init__(outcome, seed, outcome={"deadline": deadline, "missing": 0}, **design)
        self._delay, self._due = delay, defaultdict(list)

    def enrol(self, covariates, allowed=None):
        [given] = self.send(e.arrival(f"s{len(self.rows)}", **covariates))
        self.rows.append(given)
        if value := self._outcome(given["treatment"], covariates, self.batch, self.rng):
            due = self.batch + int(self.rng.random() + self._delay(given["treatment"], self.rng))
            self._due[due].append(e.outcome(given["subject"], value))

    def undelivered(self):
        return [outcome for batch in sorted(self._due) for outcome in self._due[batch]]

    def send(self, event):
        if event["type"] == "boundary":
            for outcome in self._due.pop(event["id"], ()):
                super().send(outcome)
        return super().send(event)


SHARES = {
    "device": {"phone": 0.6, "desktop": 0.3, "tablet": 0.1},
    "region": {"north": 0.55, "south": 0.3, "east": 0.1, "west": 0.05},
    "source": {"search": 0.6, "direct": 0.25, "mail": 0.1, "social": 0.05},
}
UNEQUAL_BINS = {name: {"levels": list(shares)} for name, shares in SHARES.items()}
BIN_SHARES = {
    tuple(f"{name}={level}" for name, level in zip(SHARES, levels, strict=True)): prod(
        SHARES[name][level] for name, level in zip(SHARES, levels, strict=True)
    )
    for levels in product(*SHARES.values())
}


def visitor(rng):
    return {name: rng.choices(list(each), list(each.values()))[0] for name, each in SHARES.items()}


@world(60, all_get_b=NEARLY_ALWAYS, some_get_a=BY_LUCK)
def many_unequal_bins(seed):
    """A .10, B .15; 48 unequal bins; 3,000 subjects"""
    trial = Trial(coin(a=0.1, b=0.15), seed, covariates=UNEQUAL_BINS).run(10, 300, visitor)
    ship = ended(trial)["ship"]
    return {"all_get_b": ship == {"treatment": "b"}, "some_get_a": "rules" in (ship or ())}


@world(60, regret=Target(most=0.0025), regret_of_roll_out=MEASURED)
def one_group_differs(seed):
    """The same, with B −.08 on desktop. With no advice, A stays."""

    def bought(treatment, who, batch, rng):
        lift = -0.08 if who["device"] == "desktop" else 0.05
        return float(rng.random() < 0.1 + (lift if treatment == "b" else 0))

    def regret(treatment_of):
        losses = {(True, "b"): 0.08, (False, "a"): 0.05}
        return sum(
            share * losses.get(("device=desktop" in parts, treatment_of(parts)), 0)
            for parts, share in BIN_SHARES.items()
        )

    results = ended(Trial(bought, seed, covariates=UNEQUAL_BINS).run(10, 300, visitor))
    own = {each["bin"]: each["treatment"] for each in results["recommendations"]}
    return {
        "regret": regret(lambda parts: given_by(results["ship"] or {"treatment": "a"}, parts)),
        "regret_of_roll_out": regret(lambda parts: own.get(", ".join(parts), "a")),
    }


def until_one_is_left(trial, size):
    while len(e.of_type(trial.outputs, "elimination")) < len(trial.experiment.treatments) - 1:
        trial.run(1, size)
    gone = {each["treatment"] for each in e.of_type(trial.outputs, "elimination")}
    [survivor] = set(trial.experiment.treatments) - gone
    return survivor


@world(30, survivor_is_first=ALWAYS, c_is_named=NEARLY_ALWAYS)
def the_control_leaves_early(seed):
    """A .20, B .40, C .46; batches of 100, until one is left"""
    trial = Trial(coin(a=0.2, b=0.4, c=0.46), seed, treatments=[*"abc"])
    survivor, results = until_one_is_left(trial, 100), trial.engine.results()
    return {
        "survivor_is_first": results["ranking"][0] == survivor,
        "c_is_named": results["best"] == "c" and results["ship"] == {"treatment": "c"},
    }


@world(100, b_is_named=NEARLY_ALWAYS)
def the_control_leaves_at_once(seed):
    """A .15, B .85; batches of 10, until one is left"""
    trial = Trial(coin(a=0.15, b=0.85), seed)
    until_one_is_left(trial, 10)
    results = trial.run(2, 10).engine.results()
    return {"b_is_named": results["best"] == "b" and find(results)["verdict"] == "better"}


def losses_in_good_times(seed, people=lambda rng: {}, **design):
    def outcome(treatment, covariates, batch, rng):
        is_lost = seed % 2 and treatment == "b" and batch in (4, 5) and rng.random() < 0.8
        return None if is_lost else float(rng.random() < (0.5 if batch in (4, 5) else 0.2))

    trial = Trial(outcome, seed, **design).run(8, 250, people)
    for row in () if seed % 2 else trial.rows:
        if row["treatment"] == "b" and row["batch"] in (4, 5) and trial.rng.random() < 0.8:
            trial.send(e.exclude(row["subject"]))
    results = ended(trial)
    return {
        "a_verdict": find(results)["verdict"] is not None,
        "cautioned": ("uneven_missing" if seed % 2 else "uneven_exclusions") in kinds(results),
    }


@world(100, a_verdict=BY_LUCK, cautioned=ALWAYS)
def b_loses_subjects_in_good_times(seed):
    """A and B alike; the rate is .2, but .5 in two batches, when B loses 80% at random"""
    return losses_in_good_times(seed)


@world(40, a_verdict=BY_LUCK, cautioned=ALWAYS)
def the_same_in_thin_bins(seed):
    """The same, in 48 unequal bins"""
    return losses_in_good_times(seed, visitor, covariates=UNEQUAL_BINS)


@world(30, cautioned=ALWAYS, lower_bound=Target(0, 0), b_is_advised=BY_LUCK)
def failures_are_excluded(seed):
    """A and B alike, .2; a quarter of B's failures are excluded, so the lower bound is true"""
    trial = Trial(coin(a=0.2, b=0.2), seed).run(8, 250)
    for row in trial.rows:
        if (row["treatment"], row["outcome"]) == ("b", 0) and trial.rng.random() < 0.25:
            trial.send(e.exclude(row["subject"]))
    results = ended(trial)
    return {
        "cautioned": "uneven_exclusions" in kinds(results),
        "lower_bound": find(results)["missing"]["bounds"][0],
        "b_is_advised": results["ship"] == {"treatment": "b"},
    }


def all_alike(seed, names):
    trial = Trial(coin(**dict.fromkeys(names, 0.3)), seed, treatments=[*names])
    return {"a_claim": claims_a_difference(ended(trial.run(2, 50 * len(names))))}


@world(200, a_claim=BY_LUCK)
def five_alike(seed):
    """Five treatments alike, .3; 100 subjects each"""
    return all_alike(seed, "abcde")


@world(100, a_claim=BY_LUCK)
def ten_alike(seed):
    """Ten treatments alike"""
    return all_alike(seed, "abcdefghij")


def fading(treatment, covariates, batch, rng):
    rate = 0.3 if treatment == "a" else 0.45 if batch <= 4 else 0.15
    return float(rng.random() < rate)


@world(20, cautioned=NEARLY_ALWAYS, b_is_advised=NEVER)
def the_effect_turns(seed):
    """A .30; B .45 for 1,000 subjects, then .15 for 4,000; holdout .1"""
    results = ended(Trial(fading, seed, allocation={"holdout": 0.1}).run(20, 250))
    return {
        "cautioned": "effect_changed" in kinds(results),
        "b_is_advised": results["ship"] == {"treatment": "b"},
    }


@world(5, basis_ends_there=ALWAYS)
def the_effect_turns_unseen(seed):
    """The same with no holdout, so that nothing is compared after an elimination"""
    trial = Trial(fading, seed).run(20, 250)
    [elimination], row = e.of_type(trial.outputs, "elimination"), find(ended(trial))
    last = elimination["batch"]
    return {"basis_ends_there": (row["basis"]["last_batch"], row["subjects"]) == (last, 250 * last)}


def slower_b(treatment, rng):
    return rng.expovariate(1 / {"a": 0.5, "b": 3}[treatment])


@world(20, cautioned=NEARLY_ALWAYS, a_is_advised=BY_LUCK)
def b_is_slow(seed):
    """A .20, B .26; only successes are sent, 0.5 and 3 batches late on average; deadline 2"""
    trial = Shop(coin(a=0.2, b=0.26), slower_b, seed, deadline=2).run(6, 600).finish()
    results = trial.run(12, 0).engine.results()
    return {
        "cautioned": "late_outcomes" in kinds(results),
        "a_is_advised": results["ship"] == {"treatment": "a"},
    }


@world(20, cautioned=BY_LUCK)
def a_few_are_late(seed):
    """The same, with a mean delay of 0.7 for both, so that the late outcomes change nothing"""
    trial = Shop(coin(a=0.2, b=0.26), lambda _, rng: rng.expovariate(1 / 0.7), seed, deadline=2)
    return {"cautioned": bool(trial.run(6, 600).finish().run(12, 0).engine.results()["cautions"])}


@world(20, cautioned=NEARLY_ALWAYS, a_is_advised=BY_LUCK)
def follow_up_is_rushed(seed):
    """The slow B, with deadline 10; `finish`, then ten boundaries at once"""
    results = ended(Shop(coin(a=0.2, b=0.26), slower_b, seed, deadline=10).run(6, 600))
    return {
        "cautioned": "follow_up_cut" in kinds(results),
        "a_is_advised": results["ship"] == {"treatment": "a"},
    }


@world(20, cautioned=BY_LUCK)
def follow_up_is_awaited(seed):
    """The same, but the outcomes are waited for, with or without boundaries meanwhile"""
    trial = Shop(coin(a=0.2, b=0.26), slower_b, seed, deadline=10).run(6, 600).finish()
    if seed % 2:
        return {"cautioned": "follow_up_cut" in kinds(trial.run(11, 0).engine.results())}
    for outcome in trial.undelivered():
        trial.send(outcome)
    return {"cautioned": "follow_up_cut" in kinds(ended(trial))}


@world(20, cautioned=ALWAYS)
def a_feed_is_down(seed):
    """A .30, B .70; three outcomes in four come after the deadline; `missing = 0`"""
    trial = Shop(coin(a=0.3, b=0.7), lambda _, rng: 9 if trial.batch > 1 else 0, seed, deadline=3)
    return {"cautioned": "late_outcomes" in kinds(trial.run(4, 400).run(10, 0).engine.results())}


@world(60, cautioned=NEVER, final_interval_misses=BY_LUCK)
def a_feed_is_down_under_a_window(seed):
    """The same under a `window`, so that the late outcomes count"""
    design = {"deadline": 3, "missing": 0, "window": "1d"}
    trial = Trial(coin(a=0.3, b=0.7), seed, outcome=design, allocation={"holdout": 0.3})
    held = []
    for batch in range(4):
        for subject in range(200 * batch, 200 * (batch + 1)):
            [given] = trial.send(e.arrival(subject) | {"time": "2026-03-02T10:00:00Z"})
            if trial.rng.random() < {"a": 0.3, "b": 0.7}[given["treatment"]]:
                outcome = e.outcome(subject, 1, time="2026-03-02T11:00:00Z")
                (held.append if batch else trial.send)(outcome)
        trial.send(e.boundary(batch))
    ended(trial)
    for outcome in held:
        trial.send(outcome)
    results = trial.engine.results()
    return {
        "cautioned": "late_outcomes" in kinds(results),
        "final_interval_misses": not holds(find(results)["final_interval"], 0.4),
    }


def blood_pressure(seed, correlation):
    """Gives the final interval's width, and whether it misses, for 400 subjects with sd 15."""

    def pressure(treatment, covariates, batch, rng):
        rest = rng.gauss(0, 15 * (1 - correlation**2) ** 0.5)
        return 140 + correlation * (covariates["before"] - 140) + rest + (treatment == "b")

    trial = Trial(pressure, seed, outcome={"range": [0, 300], "baseline": "before"})
    ends = find(ended(trial.run(1, 400, lambda rng: {"before": rng.gauss(140, 15)})))
    return {"width": width(ends["final_interval"]), "misses": not holds(ends["final_interval"], 1)}


@world(300, width=Target(most=1.05 * 5.1), misses=BY_LUCK)
def a_weak_baseline(seed):
    """A normal outcome with sd 15, for 400 subjects, and a baseline with correlation .5"""
    return blood_pressure(seed, 0.5)


@world(300, width=Target(most=1.05 * 4.2), misses=BY_LUCK)
def a_fair_baseline(seed):
    """The same with correlation .7"""
    return blood_pressure(1000 + seed, 0.7)


@world(300, width=Target(most=1.05 * 2.6), misses=BY_LUCK)
def a_strong_baseline(seed):
    """The same with correlation .9"""
    return blood_pressure(2000 + seed, 0.9)


@world(400, misses=BY_LUCK)
def revenue_for_each_order(seed):
    """A ratio of 20 against 22, where frequent buyers spend more; a trend; `thompson` or `turns`"""
    counted = {"of": "revenue", "combine": "count", "range": [0, 50], "missing": 0}
    trial = Trial(
        None,
        seed,
        outcome={"name": "revenue", "range": [0, 2000], "combine": "sum", "missing": 0},
        outcomes={"orders": counted, "value": {"ratio": ["revenue", "orders"]}},
        allocation={"method": "thompson", "min_probability": 0.1} if seed % 2 else {},
    )
    rng = trial.rng
    for batch in range(4):
        for subject in range(200 * batch, 200 * (batch + 1)):
            [given] = trial.send(e.arrival(subject))
            orders = rng.choice([1, 1, 1, 3]) if rng.random() < 0.3 + 0.1 * batch else 0
            mean = (15 if orders == 1 else 25) + 2 * (given["treatment"] == "b")
            for order in range(orders):
                trial.send(e.outcome(subject, rng.gammavariate(4, mean / 4), id=order))
        trial.send(e.boundary(batch))
    [row] = ended(trial)["outcomes"]["value"]["comparisons"]
    return {"misses": not holds(row["final_interval"], 2)}


@world(20, cautioned=NEARLY_ALWAYS, a_is_advised=BY_LUCK)
def big_spenders_are_clipped(seed):
    """Range [0, 100]; 10% of A spend 40 on average, and 3% of B spend 200"""

    def spent(treatment, covariates, batch, rng):
        share, mean = {"a": (0.1, 40), "b": (0.03, 200)}[treatment]
        return rng.expovariate(1 / mean) if rng.random() < share else 0.0

    results = ended(Trial(spent, seed, outcome={"range": [0, 100]}).run(6, 1000))
    return {
        "cautioned": "clipping" in kinds(results),
        "a_is_advised": results["ship"] == {"treatment": "a"},
    }


def in_groups(*levels):
    return lambda rng: {"g": rng.choice(levels)}


@world(100, b_is_worse=NEARLY_ALWAYS, interval_misses=BY_LUCK)
def sharpe_in_two_bins(seed):
    """Sharpe; A ~ N(L, .02), B ~ N(L + .08, .05); L is .25 in one bin and .65 in the other"""

    def outcome(treatment, who, batch, rng):
        level = {"low": 0.25, "high": 0.65}[who["g"]]
        return rng.gauss(level, 0.02) if treatment == "a" else rng.gauss(level + 0.08, 0.05)

    design = {
        "welfare": {"kind": "sharpe", "min_variance": 1e-4},
        "covariates": {"g": {"levels": ["low", "high"]}},
    }
    row = find(ended(Trial(outcome, seed, **design).run(4, 150, in_groups("low", "high"))))
    truth = (0.33 + 0.73) / 0.05 / 2 - (0.25 + 0.65) / 0.02 / 2
    interval = row["welfare"]["final_interval"]
    return {
        "b_is_worse": row["verdict"] == "worse",
        "interval_misses": bool(interval) and not holds(interval, truth),
    }


@world(50, a_verdict=BY_LUCK)
def sharpe_in_small_bins(seed):
    """Sharpe; A and B alike; 30 bins of 50 subjects, of whom three in four get A"""
    design = {
        "welfare": {"kind": "sharpe", "min_variance": 1e-4},
        "covariates": {"g": {"levels": list(range(30))}},
        "allocation": {"ratio": {"a": 3}},
    }
    trial = Trial(lambda _, who, __, rng: rng.gauss(0.3 + who["g"] / 100, 0.05), seed, **design)
    results = ended(trial.run(1, 1500, in_groups(*range(30))))
    return {"a_verdict": find(results)["verdict"] is not None}


@world(40, one_figure=ALWAYS, estimate=Target(0.1, 0.1))
def thompson_in_four_bins(seed):
    """`thompson`, four bins, a true +.10"""
    design = {"allocation": {"method": "thompson"}, "covariates": {"g": {"levels": [*"wxyz"]}}}
    trial = Trial(coin(a=0.3, b=0.4), seed, **design).run(10, 150, in_groups(*"wxyz"))
    published = dict(Reporter(trial.engine._record).publication())
    shown = find(json.loads(published[b"results"]))["difference"]
    plotted = json.loads(published[b"trend"])["differences"][-1]["differences"]["b"]["difference"]
    estimate = trial.comparison()["difference"]
    return {"one_figure": shown == plotted == estimate, "estimate": estimate}


def regression(trial, *factors):
    """The least-squares difference on treatment and these factors, and its 95% interval's width."""
    columns = [[row["treatment"] == "b" for row in trial.rows]]
    for factor in factors:
        columns += [[each == level for each in factor] for level in set(factor)]
    design, outcomes = np.array(columns, float).T, [row["outcome"] for row in trial.rows]
    inverse = np.linalg.pinv(design)
    residuals = outcomes - design @ inverse @ outcomes
    variance = residuals @ residuals / (len(outcomes) - np.linalg.matrix_rank(design))
    return inverse[0] @ outcomes, 3.92 * (variance * inverse[0] @ inverse[0]) ** 0.5


@world(400, interval_misses=BY_LUCK, width_over_regression=Target(0.95, 1.05))
def sites_and_a_trend(seed):
    """Sites that only balance move the outcome by 60, and a trend by 36; the noise is 2"""
    sites = range(2 if seed % 2 else 20)

    def outcome(treatment, who, batch, rng):
        return rng.gauss(60 * (who["g"] % 2) + 4 * batch + (2 if treatment == "b" else 0), 2)

    design = {
        "outcome": {"range": [-900, 900]},
        "covariates": {"g": {"levels": list(sites), "use": "balance"}},
    }
    trial = Trial(outcome, seed, **design).run(10, 40, in_groups(*sites))
    interval = find(ended(trial))["final_interval"]
    groups = [each["covariates"]["g"] for each in e.of_type(trial.events, "arrival")]
    _, usual = regression(trial, groups, [row["batch"] for row in trial.rows])
    return {
        "interval_misses": not holds(interval, 2),
        "width_over_regression": width(interval) / usual,
    }


ALLOCATIONS = [{}, {}, {"method": "random"}, {"ratio": {"a": 2}}, {"holdout": 0.1}]
ALLOCATIONS += [{"method": "thompson"}, {"method": "pooled", "min_probability": 0.05}]


@world(
    2000,
    a_caution=BY_LUCK,
    a_claim_among_equals=BY_LUCK,
    interval_ever_misses=BY_LUCK,
    final_interval_misses=BY_LUCK,
)
def clean_trials(seed):
    """Trials of mixed designs with nothing wrong, each read three times"""
    rng = random.Random(f"design {seed}")
    names = "abcd"[: rng.choice([2, 2, 3, 4])]
    is_equal, allocation = seed % 2 == 0, rng.choice(ALLOCATIONS)
    effects = {name: 0 if is_equal or name == "a" else rng.uniform(-0.06, 0.1) for name in names}
    noise, trend = rng.choice(["binary", "binary", "normal", "skewed"]), rng.choice([0, 0.2])
    batches, lost = rng.choice([3, 6, 12]), rng.choice([0, 0, 0.1])
    groups, use = rng.choice([1, 3, 12]), rng.choice(["bins", "bins", "balance"])

    def outcome(treatment, who, batch, rng):
        mean = 0.2 + trend * batch / batches + 0.2 * (who["g"] % 2) + effects[treatment]
        if rng.random() < lost:
            return None
        if noise == "binary":
            return float(rng.random() < mean)
        return rng.gauss(mean, 0.4) if noise == "normal" else mean * rng.lognormvariate(-0.32, 0.8)

    design = {
        "treatments": [*names],
        "allocation": allocation,
        "covariates": {"g": {"levels": list(range(groups)), "use": use}} if groups > 1 else {},
        "ignored_fields": ["g"] if groups == 1 else None,  # which every arrival has
        "outcome": {"range": [0, 1] if noise == "binary" else [-3, 30]},
    }
    trial, looks, excluded = Trial(outcome, seed, **design), [], rng.choice([0, 0, 0.03])
    size = rng.choice([120, 240]) * len(names) // batches
    for look in range(3):
        before = len(trial.rows)
        trial.run(batches // 3, size, in_groups(*range(groups)))
        for row in trial.rows[before:]:
            if trial.rng.random() < excluded:
                trial.send(e.exclude(row["subject"]))
        looks.append(ended(trial) if look == 2 else trial.engine.results())

    def misses(results, key):
        rows = [row for row in results["comparisons"] if row["kind"] == "all" and row[key]]
        return [not holds(row[key], effects[row["treatment"]]) for row in rows]

    found = {
        "a_caution": any(each["cautions"] for each in looks),
        "interval_ever_misses": any(miss for each in looks for miss in misses(each, "interval")),
    }
    if final := misses(looks[-1], "final_interval"):
        found["final_interval_misses"] = final[seed // 2 % len(final)]
    if is_equal:
        found["a_claim_among_equals"] = any(map(claims_a_difference, looks))
    return found


def equals_read_at_every_batch(seed, **elimination):
    trial, has_claimed = Trial(coin(a=0.3, b=0.3), seed, elimination=elimination), False
    while trial.batch < 8 and not e.of_type(trial.outputs, "elimination"):
        has_claimed = claims_a_difference(trial.run(1, 80).engine.results()) or has_claimed
    return {
        "one_is_eliminated": bool(e.of_type(trial.outputs, "elimination")),
        "a_claim": claims_a_difference(ended(trial)) or has_claimed,
    }


@world(200, a_claim=BY_LUCK, one_is_eliminated=MEASURED)
def equals_under_asymptotic(seed):
    """A and B alike, read at each of eight batches, under `rule = "asymptotic"`"""
    return equals_read_at_every_batch(seed, rule="asymptotic")


@world(300, a_claim=BY_LUCK, one_is_eliminated=MEASURED)
def equals_within_a_margin(seed):
    """The same with a `margin` of .1, which is meant to eliminate one of them"""
    return equals_read_at_every_batch(seed, margin=0.1)


@world(300, a_claim=BY_LUCK, one_is_eliminated=MEASURED)
def equals_under_a_bold_paper_rule(seed):
    """The same under `rule = "paper"`, with `gamma` so low that it often eliminates one"""
    return equals_read_at_every_batch(seed, rule="paper", gamma=0.008)


def measured(name, runs):
    """Each figure of a world: its name, its value in each run, and its target."""
    function, _, targets = WORLDS[name]
    found = [function(seed) for seed in range(runs)]
    for figure, target in targets.items():
        yield figure, [each[figure] for each in found if figure in each], target
