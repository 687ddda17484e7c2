"""The rules in `results`, and their gain: `python -m benchmarks.results_rules`.

It runs the real learner and chances without the stages around them, so nothing is eliminated.
"""

import argparse
import random
import time
from collections import Counter, defaultdict, deque
from functools import cache, partial
from statistics import fmean, median

from stream_alloc import Experiment
from stream_alloc.analysis.comparisons import Comparer, against_the_control
from stream_alloc.analysis.observations import FoldedSums, periods_of
from stream_alloc.analysis.targeting import targeting
from stream_alloc.learning.learner import Learner
from stream_alloc.log.draws import Draw
from stream_alloc.log.seasons import Standing
from stream_alloc.log.subjects import Subject
from stream_alloc.policy import Bins, Moments
from stream_alloc.policy.edition2 import pooled
from stream_alloc.presentation.labels import label_parts
from tests.support import pooled_worlds
from tests.support.pooled_worlds import DELAY, TREATMENTS, additive, uniform
from tests.support.trials import holds, width

ALLOCATIONS = {
    "random": {"method": "random"},
    "pooled": {"method": "pooled"},
    "pooled, floor": {"method": "pooled", "min_probability": 0.05},
}
WORLDS = pooled_worlds.WORLDS | {
    "equal, with a trend": partial(uniform, lambda x: (0, 0, 0), subjects=4000, trend=0.3),
    "b helps only some": partial(uniform, lambda x: (0, 0.2 * (x[1] > 1), 0), subjects=4000),
    "additive, small": partial(uniform, additive, subjects=4000, trend=0.3),
}
EVERY = range(len(TREATMENTS))


def run(world, allocation, seed):
    """The experiment, its subjects, and its bins' standings."""
    experiment = Experiment.model_validate(world.definition(allocation=ALLOCATIONS[allocation]))
    bins, rng, subjects, waiting = Bins(experiment), random.Random(f"draws {seed}"), [], deque()
    learner = Learner(experiment) if allocation != "random" else None
    parts, forecast = cache(bins.parts), None
    for batch, people in enumerate(world.batches(), 1):
        waiting.append(counted := [])
        for person in people:
            pieces, weights = parts(bins.locate(person.covariates)), [1 for _ in EVERY]
            if forecast:
                weights = pooled.weights(
                    forecast(pieces), EVERY, experiment.allocation.min_probability
                )
            [given], total = rng.choices(EVERY, weights), sum(weights)
            draw = Draw(batch, tuple((each, weights[each] / total) for each in EVERY), None)
            subject = Subject(str(len(subjects)), ", ".join(pieces), batch, given, 0, 1, None, draw)
            subject.analysed = float(person.luck < person.rates[given])
            subjects.append(subject)
            counted.append((pieces, given, batch, Moments.repeated(subject.analysed, 1)))
        if learner and batch > DELAY:
            for each in waiting.popleft():
                learner.add(*each)
            if learner.is_due:
                forecast = pooled.Forecaster(learner.fit()).forecast
    standings = {}
    for bin, count in Counter(each.bin for each in subjects).items():
        best = pooled.leader(forecast(label_parts(bin)), EVERY) if forecast else 0
        standings[bin] = Standing(TREATMENTS[best], tuple(TREATMENTS), count, 0, count)
    return experiment, subjects, standings


def treatment_by(rules, bin):
    parts = set(label_parts(bin))
    holding = (r for r in rules if all(parts.intersection(c["parts"]) for c in r["conditions"]))
    return next(holding)["treatment"]


def measure_one(world, experiment, subjects, standings):
    """What `results` says, the true gain of its rules, and how its overall comparisons fare."""
    by_batch = defaultdict(FoldedSums)
    for subject in subjects:
        by_batch[subject.batch].add(subject)
    batches = [each.strata() for each in by_batch.values()]
    found = targeting(
        experiment, batches.__iter__, standings, TREATMENTS, is_final=True, confidence=0.95
    )
    given = {bin: TREATMENTS.index(treatment_by(found["rules"], bin)) for bin in standings}
    rates = [person.rates for person in world.people]
    means = list(map(fmean, zip(*rates, strict=True)))
    gain = fmean(each[given[s.bin]] for each, s in zip(rates, subjects, strict=True))
    gain -= means[TREATMENTS.index(found["overall_best"])]
    comparer = Comparer(experiment, 0.05, is_final=True)
    evidence = against_the_control(experiment, list(periods_of(subjects, 4)).__iter__)
    overall = [
        (comparer.measure(each).row["final_interval"], mean - means[0])
        for each, mean in zip(evidence, means[1:], strict=True)
    ]
    return found, gain, overall


def fared(intervals):
    """How many were given and missed, and their median width."""
    given = [(ends, truth) for ends, truth in intervals if ends]
    if not given:
        return "none"
    missed = sum(not holds(*each) for each in given)
    return f"{missed} of {len(given)}, ±{median(width(ends) for ends, _ in given) / 2:.3f}"


def spoil(subjects, seed):
    """A success becomes a lognormal amount with a mean of 1, and b loses 40% of its outcomes."""
    rng = random.Random(f"amounts {seed}")
    for each in subjects:
        is_lost = each.treatment == 1 and rng.random() < 0.4
        each.analysed = None if is_lost else each.analysed * rng.lognormvariate(-0.5, 1)


def measure(name, allocation, runs, is_spoilt):
    rows = []
    for seed in range(runs):
        world = WORLDS[name](seed)
        experiment, subjects, standings = run(world, allocation, seed)
        if is_spoilt:
            spoil(subjects, seed)
        rows.append(measure_one(world, experiment, subjects, standings))
    shown = [(found, gain) for found, gain, _ in rows if found["one_suits_all"] is False]
    gains = [(f["gain"], gain) for f, gain in shown if f["gain"]]
    named = Counter(each for found, *_ in rows for each in found["covariates"])
    guesses = [gain for found, gain, _ in rows if found["one_suits_all"] is None]
    cells = [
        *(name, allocation, runs, sum(bool(found["one_suits_all"]) for found, *_ in rows)),
        f"{len(guesses)}, gaining {fmean(guesses):.3f}" if guesses else 0,
        f"{len(shown)}, gaining {fmean(gain for _, gain in shown):.3f}" if shown else 0,
        f"{fmean(each['difference'] - gain for each, gain in gains):+.3f}" if gains else "",
        fared((each["final_interval"], gain) for each, gain in gains),
        fared(each for *_, overall in rows for each in overall),
        ", ".join(f"{covariate} {count}" for covariate, count in named.most_common()),
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--world", choices=WORLDS, action="append")
    parser.add_argument("--allocation", choices=ALLOCATIONS, action="append")
    parser.add_argument("--spoil", action="store_true", help=spoil.__doc__.replace("%", "%%"))
    options = parser.parse_args()
    print(
        "| World | Allocation | Runs | One suits all | Best guess | Rules | Bias of `gain` "
        "| It misses | Overall comparisons miss | Covariates named |"
    )
    for name in options.world or WORLDS:
        for allocation in options.allocation or ALLOCATIONS:
            print(measure(name, allocation, options.runs, options.spoil), flush=True)
    print(f"In {time.process_time():.0f} CPU-seconds")


if __name__ == "__main__":
    main()
