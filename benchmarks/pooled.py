"""The figures in docs/pooled.md. It needs the `benchmark` extra, and exits 1 on any miss.

python -m benchmarks.pooled [--runs N] [--world NAME]... [--kafka]
"""

import argparse
import io
import random
import sys
import tempfile
import time
from collections import deque
from contextlib import redirect_stdout
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
from threadpoolctl import threadpool_limits

from deploy.local import KafkaServer, RedisServer
from stream_alloc import Experiment
from stream_alloc.policy import Bins
from tests.support.pooled_worlds import DELAY, TREATMENTS, WORLDS, engine_for, through_engine

# The reach, and the aim.
TARGETS = {
    "warfarin": (2000, 1850),
    "e-mail": (170, 120),
    "alike": (110, 60),
    "additive": (280, 200),
    "crossed": (340, 200),
}
TREND, MOST_WITH_TREND = "additive, with a trend", 1.5
MOST_CPU = 5  # times Vowpal Wabbit's


def pooled(world, places, seed):
    return through_engine(world, engine_for(world, seed))


def unpooled(world, places, seed):
    """The same bins with no learner, for what they cost by themselves."""
    return through_engine(world, engine_for(world, seed, allocation={"method": "random"}))


def delayed(world, places, choose, learn):
    """`choose` gives a batch's treatments, and `learn` has their outcomes two batches later."""
    given, waiting = [], deque()
    for batch in world.batches():
        contexts = places[len(given) : len(given) + len(batch)]
        given += (chosen := choose(contexts))
        values = [int(p.luck < p.rates[each]) for p, each in zip(batch, chosen, strict=True)]
        waiting.append((contexts, chosen, values))
        if len(waiting) > DELAY:
            learn(*waiting.popleft())
    return given


def linucb(world, places, seed):
    from mabwiser.mab import MAB, LearningPolicy

    bandit, rng = MAB([0, 1, 2], LearningPolicy.LinUCB(alpha=0.25), seed=seed), random.Random(seed)
    sizes, batches_learnt = np.max(places, axis=0) + 1, []

    def one_hot(contexts):
        columns = zip(sizes, np.transpose(contexts), strict=True)
        return np.hstack([np.ones((len(contexts), 1)), *(np.eye(n)[each] for n, each in columns)])

    def choose(contexts):
        if not batches_learnt:
            return [rng.randrange(3) for _ in contexts]
        return np.atleast_1d(bandit.predict(one_hot(contexts))).tolist()

    def learn(contexts, chosen, values):
        batches_learnt.append(bandit.partial_fit(chosen, values, one_hot(contexts)))

    return delayed(world, places, choose, learn)


def vowpal_wabbit(world, places, seed):
    from vowpalwabbit import Workspace

    learner, rng = Workspace("--cb_explore_adf --squarecb -q UA --quiet"), random.Random(seed)
    actions, pending = [f"|A {name}" for name in TREATMENTS], deque()

    def choose(contexts):
        chosen = []
        for context in contexts:
            shared = "shared |U " + " ".join(f"{n}={part}" for n, part in enumerate(context))
            chances = learner.predict([shared, *actions])
            chosen += rng.choices(range(3), chances)
            pending.append((shared, chances[chosen[-1]]))
        return chosen

    def learn(contexts, chosen, values):
        for treatment, value in zip(chosen, values, strict=True):
            (shared, chance), labelled = pending.popleft(), actions.copy()
            labelled[treatment] = f"0:{-value}:{chance} {actions[treatment]}"
            learner.learn([shared, *labelled])

    given = delayed(world, places, choose, learn)
    learner.finish()
    return given


def measure(name, runs):
    """By contender: each run's regret, and the microseconds of CPU for a subject."""
    regrets = {each: [] for each in (linucb, vowpal_wabbit, pooled, unpooled)}
    seconds, even = dict.fromkeys(regrets, 0.0), []
    for seed in range(runs):
        world = WORLDS[name](seed)
        bins = Bins(Experiment.model_validate(world.definition()))
        places = [bins.places(bins.locate(each.covariates)) for each in world.people]
        even.append(sum(max(each.rates) - fmean(each.rates) for each in world.people))
        for contender, found in regrets.items():
            if not seed:  # loads its library
                contender(world._replace(people=world.people[: 4 * world.batch]), places, seed)
            began = time.process_time()
            given = contender(world, places, seed)
            seconds[contender] += time.process_time() - began
            found.append(world.regret(given))
    return (
        fmean(even),
        regrets,
        {key: 1e6 * each / runs / len(places) for key, each in seconds.items()},
    )


def table(names, runs):
    heads = "World | Even split | LinUCB | Vowpal Wabbit | `pooled` | Reach | Aim | CPU to VW's"
    print(f"| {heads} | The same, under `random` |")
    print("|---" * 9 + "|")
    means, holds = {}, True
    for name in names:
        even, regrets, costs = measure(name, runs)
        means[name], ratio = fmean(regrets[pooled]), costs[pooled] / costs[vowpal_wabbit]
        del regrets[unpooled]
        reach, aim = TARGETS.get(name) or (MOST_WITH_TREND * means["additive"], None)
        cells = [f"{fmean(each):,.0f} ± {stdev(each) / runs**0.5:.0f}" for each in regrets.values()]
        cells += (
            f"{bound:,.0f}: {'met' if means[name] <= bound else 'MISSED'}" if bound else ""
            for bound in (reach, aim)
        )
        cpu = f"{ratio:.1f}× ({costs[pooled]:.0f} µs){': MISSED' if ratio > MOST_CPU else ''}"
        floor = f"{costs[unpooled] / costs[vowpal_wabbit]:.1f}×"
        print("|", " | ".join([name, f"{even:,.0f}", *cells, cpu, floor]), "|", flush=True)
        holds &= means[name] <= reach and ratio <= MOST_CPU
    return holds


def on_kafka():
    """It needs the `dev` extra instead."""
    from tests.support.pooled_on_kafka import through_workers
    from tests.support.site import Site

    world = WORLDS["warfarin"](0)
    with tempfile.TemporaryDirectory() as temporary, redirect_stdout(io.StringIO()):
        folder = Path(temporary)
        with (
            KafkaServer(folder / "kafka") as kafka,
            RedisServer(folder / "redis") as redis,
            Site(kafka.address, folder, **world.definition()) as site,
        ):
            assignments = through_workers(world, site, redis.url)
            passed = site.command("audit").returncode == 0
            sizes = [len(r.value()) for r in site.all_records("control") if b'"model"' in r.value()]
    regret = world.regret([TREATMENTS.index(each["treatment"]) for each in assignments])
    ratio = regret / (alone := world.regret(pooled(world, None, 0)))
    print(f"warfarin: {regret:,} wrong doses on Kafka, and {alone:,} in the Engine ({ratio:.3f}×)")
    print(f"{len(sizes)} models of {sum(sizes):,} bytes in all; the audit passed: {passed}")
    return passed and abs(ratio - 1) <= 0.1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--world", choices=WORLDS, action="append")
    parser.add_argument(
        "--kafka", action="store_true", help="Warfarin, on two workers with a kill."
    )
    options = parser.parse_args()
    names = options.world or list(WORLDS)
    if TREND in names:
        names = list(dict.fromkeys([*names[: names.index(TREND)], "additive", *names]))
    with threadpool_limits(1):
        sys.exit(not (on_kafka() if options.kafka else table(names, options.runs)))
