"""A boundary's CPU time with 100 treatments, over edition 1's in the same run. The limit is 3."""

import random
import time

from stream_alloc import Engine
from tests.policy.designs import WELFARES, design
from tests.support.events import arrival, boundary, outcome

COLUMNS = ("Design", "Subjects in a batch", "Ratio")
BATCHES = 30
CASES = [
    ("`turns`", 1000, {}),
    ("`turns`", 100, {}),
    ("`turns`", 10_000, {}),
    ("`thompson`", 1000, {"allocation": {"method": "thompson"}}),
    ("`turns`, `mean_variance`", 1000, {"welfare": WELFARES["mean_variance"]}),
    ("`turns`, `sharpe`", 1000, {"welfare": WELFARES["sharpe"]}),
]


def ratio(size, tables):
    rng, seconds = random.Random(0), {1: 0.0, 2: 0.0}
    engines = {n: Engine(design(100, edition=n, **tables), "a secret") for n in seconds}
    for batch in range(BATCHES):
        for edition, engine in engines.items():
            for subject in range(size * batch, size * batch + size):
                engine.handle(arrival(subject))
                engine.handle(outcome(subject, rng.random()))
            start = time.process_time()
            engine.handle(boundary(batch))
            seconds[edition] += time.process_time() - start
    return seconds[2] / seconds[1]


def rows(processes):
    for name, size, tables in CASES:
        found = ratio(size, tables)
        yield [name, f"{size:,}", f"{found:.2f}"], found <= 3
