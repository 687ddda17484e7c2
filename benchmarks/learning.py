"""The figures for `early`, `forget` and `learner = 2` in docs/pooled.md. It exits 1 on any miss.

python -m benchmarks.learning [--runs N] [--world NAME]... [--contender NAME]...
python -m benchmarks.learning --coverage | --kafka | --usual

The contender `vowpal_wabbit` needs the `benchmark` extra, and --kafka the `dev` extra.
"""

import argparse
import io
import random
import sys
import tempfile
import time
from collections import Counter, deque
from contextlib import redirect_stdout
from itertools import product
from operator import sub
from pathlib import Path
from statistics import fmean, stdev

from deploy.local import KafkaServer, RedisServer
from tests.support import pooled_worlds
from tests.support.events import finish
from tests.support.learning_worlds import NAMES, SHOPS, InEngine, Shop, geometric, play

EARLY, FORGET, SECOND = {"early": True}, {"forget": True}, {"learner": 2}
# The keys that each world tries, and the reach and the aim for its regret.
TARGETS = {
    "same, 14": (EARLY, 100, 70),
    "same, 28": (EARLY, 100, 70),
    "sooner": (EARLY, 210, 150),
    "cliff": (EARLY, 520, 350),
    "sums": (EARLY, None, None),
    "steady": (FORGET, 140, None),
    "best falls": (FORGET, 260, None),
    "worst rises": (FORGET, 650, None),
    "exception": (SECOND, 230, None),
}
MOST_WRONG = 0.05  # of runs that recommend wrongly in the exceptional group
ON_KAFKA = ["sooner", "best falls"]
USUAL = ["alike", "additive", "crossed", "e-mail", "warfarin"]
CONTENDERS = ["keys", "pooled", "thompson", "vowpal_wabbit"]


class VowpalWabbit:
    """It learns each batch at its deadline, when a subject's silence becomes an outcome."""

    def __init__(self, shop, seed):
        from vowpalwabbit import Workspace

        self._learner = Workspace("--cb_explore_adf --squarecb -q UA --quiet")
        self._shop, self._rng = shop, random.Random(seed)
        self._actions = [f"|A {name}" for name in NAMES[: len(shop.delays)]]
        self._contexts = [f"shared |U group={group}" for group in range(shop.groups)]
        self._waiting, self._spent = deque(), Counter()

    def assign(self, arrivals):
        by_group = [self._learner.predict([each, *self._actions]) for each in self._contexts]
        batch = []
        for subject in (each["subject"] for each in arrivals):
            chances = by_group[subject % self._shop.groups]
            [treatment] = self._rng.choices(range(len(chances)), chances)
            batch.append((subject, treatment, chances[treatment]))
        self._waiting.append(batch)
        return [treatment for _, treatment, _ in batch]

    def close(self, batch, purchases):
        for each in purchases:
            self._spent[each["subject"]] += each["value"] / (100 if self._shop.orders > 1 else 1)
        for subject, treatment, chance in self._due():
            labelled = self._actions.copy()
            labelled[treatment] = f"0:{-self._spent.pop(subject, 0)}:{chance} {labelled[treatment]}"
            self._learner.learn([self._contexts[subject % self._shop.groups], *labelled])

    def _due(self):
        return self._waiting.popleft() if len(self._waiting) > self._shop.deadline else ()


def measure(name, contender, runs):
    """Print one cell of the table, and say whether it meets its reach."""
    shop, (keys, reach, aim) = SHOPS[name], TARGETS[name]
    allocation = {"keys": keys, "thompson": {"method": "thompson"}}.get(contender, {})
    regrets, wrong, forgot, began = [], [], [], time.process_time()
    for seed in range(runs):
        if contender == "vowpal_wabbit":
            regrets.append(play(shop, seed, VowpalWabbit(shop, seed)))
            continue
        player = InEngine(shop.engine(seed, **allocation))
        regrets.append(play(shop, seed, player))
        rates = shop.rates(shop.batches, shop.groups - 1)
        wrong.append(player.engine.status()[-1]["recommended"] != NAMES[rates.index(max(rates))])
        forgot.append(any("changes" in each for each in player.announcements))
    cost = 1e6 * (time.process_time() - began) / (runs * shop.batches * shop.batch_size)
    mean, holds = fmean(regrets), True
    cells = [name, contender, f"{mean:,.0f} ± {stdev(regrets) / runs**0.5:.0f}, in {runs} runs"]
    cells += [f"wrong in {sum(wrong)}, forgot in {sum(forgot)}" if wrong else "", f"{cost:.0f} µs"]
    if contender == "keys":
        for word, bound in (("reach", reach), ("aim", aim)):
            cells += [f"{word} {bound}: {'met' if mean <= bound else 'MISSED'}"] if bound else []
        holds = mean <= (reach or mean) and (name != "exception" or fmean(wrong) <= MOST_WRONG)
    print(" | ".join(cells), flush=True)
    return holds


def usual_world(name, runs):
    """Compare the two learners in one of the worlds of benchmarks/pooled.py."""
    regrets, seconds = {1: [], 2: []}, Counter()
    for seed in range(runs):
        world = pooled_worlds.WORLDS[name](seed)
        for learner, found in regrets.items():
            allocation, began = {"method": "pooled", "learner": learner}, time.process_time()
            engine = pooled_worlds.engine_for(world, seed, allocation=allocation)
            found.append(world.regret(pooled_worlds.through_engine(world, engine)))
            seconds[learner] += time.process_time() - began
    first, second = map(fmean, regrets.values())
    error = stdev(map(sub, *regrets.values())) / runs**0.5
    print(
        f"{name}: {first:,.0f} and {second:,.0f} ({second / first:.2f} ± {error / first:.2f}×), "
        f"in {runs} runs, for {seconds[2] / seconds[1]:.2f}× the CPU",
        flush=True,
    )
    return second <= 1.1 * first


def coverage(runs):
    """How often the final results' 95% intervals miss, while the common rate climbs by 0.1."""
    effects, holds = (0, 0.03, 0.06), True

    def rates(batch, group):
        return [0.2 + 0.005 * batch + effect for effect in effects]

    shop = Shop(
        rates, tuple(map(geometric, (0.2, 0.5, 1))), deadline=10, batches=20, batch_size=150
    )
    for keys in (EARLY, FORGET):
        misses = []
        for seed in range(runs):
            player = InEngine(shop.engine(seed, **keys))
            play(shop, seed, player, to_the_deadline=True)
            player.engine.handle(finish("end"))
            for row, truth in zip(player.engine.results()["comparisons"], effects[1:], strict=True):
                if ends := row["final_interval"]:
                    misses.append(not ends[0] <= truth <= ends[1])
        print(
            f"{keys}: {sum(misses)} of {len(misses)} intervals missed, in {runs} runs", flush=True
        )
        holds &= fmean(misses) <= 0.05 + 2 * (0.05 * 0.95 / len(misses)) ** 0.5
    return holds


def on_kafka(name, runs, batch_seconds=0.5):
    """Compare with `Engine` on the same secret and luck, but kill the learner half way."""
    from stream_alloc import Engine
    from tests.support.events import SECRET
    from tests.support.pooled_on_kafka import OnWorkers
    from tests.support.site import Site

    class Paced(OnWorkers):
        def close(self, batch, outcomes):
            super().close(batch, outcomes)
            time.sleep(batch_seconds)

    shop, regrets, alone, audits = SHOPS[name], [], [], []
    with tempfile.TemporaryDirectory() as temporary, redirect_stdout(io.StringIO()):
        folder = Path(temporary)
        with KafkaServer(folder / "kafka") as kafka, RedisServer(folder / "redis") as redis:
            for seed in range(runs):
                design = shop.definition(**TARGETS[name][0]) | {"name": f"shop-{seed}"}
                with Site(kafka.address, folder, **design) as site:
                    workers = Paced(site, redis.url, kill_in=shop.batches // 2)
                    regrets.append(play(shop, seed, workers))
                    workers.stop()
                    audits.append(site.command("audit").returncode == 0)
                    alone.append(play(shop, seed, InEngine(Engine(site.experiment, SECRET))))
    ratio = sum(regrets) / sum(alone)
    pairs = ", ".join(
        f"{one:.0f} and {other:.0f}" for one, other in zip(regrets, alone, strict=True)
    )
    print(f"{name}: on Kafka and in the Engine, {pairs} ({ratio:.3f}×); audits passed: {audits}")
    return all(audits) and abs(ratio - 1) <= 0.1


def _runs(name, contender):
    """When a change is noticed is a matter of luck, so 40 runs would leave an error of a tenth."""
    return 200 if contender == "keys" and TARGETS[name][0] is FORGET else 40


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="In the main table, 40 or 200 by default.")
    parser.add_argument("--world", choices=SHOPS, action="append")
    parser.add_argument("--contender", choices=CONTENDERS, action="append")
    parser.add_argument("--coverage", action="store_true", help="Check the results' intervals.")
    parser.add_argument("--kafka", action="store_true", help="Run on two workers, with a kill.")
    parser.add_argument("--usual", action="store_true", help="Compare the two learners.")
    options = parser.parse_args()
    if options.usual:
        held = [usual_world(name, options.runs or 20) for name in USUAL]
    elif options.coverage:
        held = [coverage(options.runs or 200)]
    elif options.kafka:
        held = [on_kafka(name, options.runs or 10) for name in options.world or ON_KAFKA]
    else:
        cells = product(options.contender or CONTENDERS, options.world or SHOPS)
        held = [measure(name, each, options.runs or _runs(name, each)) for each, name in cells]
    return all(held)


if __name__ == "__main__":
    sys.exit(not main())
