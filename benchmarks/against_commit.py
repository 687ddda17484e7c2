"""The Engine's CPU beside that of an earlier commit, on experiments that both can run.

    python -m benchmarks.against_commit COMMIT

Two processes take short turns, so that whatever else the machine does slows both alike.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from statistics import quantiles

from tests.compatibility.release import ROOT, unpack_commit

TURNS = 500
DESIGNS = {
    "edition 2": "2 first turns",
    "edition 2, a sum": "2 sum turns",
    "edition 2, pooled": "2 first pooled",
    "edition 1": "1 first turns",
}
# It imports nothing else of ours, since it also runs in the earlier commit's folder.
PLAYER = """
import gc, itertools, random, sys, time
from stream_alloc import Engine, Experiment

edition, combine, method = sys.argv[1].split()
outcome = {"deadline": 1, "missing": 0} | ({"combine": combine} if edition == "2" else {})
covariates = {"sex": {"levels": ["female", "male"]}, "age": {"cuts": [40, 65]}}
more = ["x1", "x2", "x3", "x4"] if method == "pooled" else []
covariates |= {name: {"levels": [0, 1, 2, 3]} for name in more}
table = {"edition": int(edition), "name": "trial", "treatments": ["a", "b", "c"]}
table["allocation"] = {"method": method}
design = Experiment.model_validate(table | {"outcome": outcome, "covariates": covariates})
handle, rng, numbers = Engine(design, "a secret").handle, random.Random(0), itertools.count()
gc.disable()
for turn, _ in enumerate(sys.stdin):
    events = []
    for number in itertools.islice(numbers, 100):
        person = {"sex": rng.choice(["female", "male"]), "age": rng.randrange(18, 90)}
        person |= {name: rng.randrange(4) for name in more}
        report = {"value": rng.random()} | ({"id": f"o{number}"} if combine == "sum" else {})
        events.append({"type": "arrival", "subject": f"s{number}", "covariates": person})
        events.append({"type": "outcome", "subject": f"s{number}"} | report)
    if turn % 5 == 4:
        events.append({"type": "boundary", "id": turn})
    began = time.process_time()
    for event in events:
        handle(event)
    print(time.process_time() - began, flush=True)
"""


def start(folder, design):
    return subprocess.Popen(
        [sys.executable, "-c", PLAYER, design],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
    )


def seconds_for_a_turn(player):
    print(file=player.stdin, flush=True)
    return float(player.stdout.readline())


def seconds_by_turn(earlier_folder, design):
    with start(earlier_folder, design) as earlier, start(ROOT, design) as present:
        for turn in range(TURNS):
            order = (earlier, present) if turn % 2 else (present, earlier)
            seconds = {player: seconds_for_a_turn(player) for player in order}
            yield seconds[present], seconds[earlier]


def main():
    parser = argparse.ArgumentParser(description="Compare the Engine's CPU with a commit's.")
    parser.add_argument("commit")
    with tempfile.TemporaryDirectory() as folder:
        unpack_commit(folder, parser.parse_args().commit, "stream_alloc")
        for name, design in DESIGNS.items():
            present, earlier = zip(*seconds_by_turn(folder, design), strict=True)
            # A boundary ends every fifth turn, so each five are taken together.
            fives = (slice(start, start + 5) for start in range(0, TURNS, 5))
            low, median, high = quantiles(sum(present[each]) / sum(earlier[each]) for each in fives)
            print(f"{name}: {median:.3f} times the CPU (quartiles {low:.2f} and {high:.2f})")


if __name__ == "__main__":
    main()
