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
DESIGNS = {"edition 2": "2 first", "edition 2, a sum": "2 sum", "edition 1": "1 first"}
# It imports nothing else of ours, since it also runs in the earlier commit's folder.
PLAYER = """
import gc, itertools, random, sys, time
from stream_alloc import Engine, Experiment

edition, combine = sys.argv[1].split()
outcome = {"deadline": 1, "missing": 0} | ({"combine": combine} if edition == "2" else {})
covariates = {"sex": {"levels": ["female", "male"]}, "age": {"cuts": [40, 65]}}
table = {"edition": int(edition), "name": "trial", "treatments": ["a", "b", "c"]}
design = Experiment.model_validate(table | {"outcome": outcome, "covariates": covariates})
handle, rng, numbers = Engine(design, "a secret").handle, random.Random(0), itertools.count()
gc.disable()
for turn, _ in enumerate(sys.stdin):
    events = []
    for number in itertools.islice(numbers, 100):
        person = {"sex": rng.choice(["female", "male"]), "age": rng.randrange(18, 90)}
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


def ratios(earlier_folder, design):
    with start(earlier_folder, design) as earlier, start(ROOT, design) as present:
        for turn in range(TURNS):
            order = (earlier, present) if turn % 2 else (present, earlier)
            seconds = {player: seconds_for_a_turn(player) for player in order}
            yield seconds[present] / seconds[earlier]


def main():
    parser = argparse.ArgumentParser(description="Compare the Engine's CPU with a commit's.")
    parser.add_argument("commit")
    with tempfile.TemporaryDirectory() as folder:
        unpack_commit(folder, parser.parse_args().commit, "stream_alloc")
        for name, design in DESIGNS.items():
            low, median, high = quantiles(ratios(folder, design))
            print(f"{name}: {median:.3f} times the CPU (quartiles {low:.2f} and {high:.2f})")


if __name__ == "__main__":
    main()
