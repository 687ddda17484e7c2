"""How soon the monitor warns of a broken outcome feed, and how often of a sound one.

python -m benchmarks.feed_warnings [--runs N]
"""

import argparse
import time
from statistics import median

from tests.support.feed_worlds import FAULTS, WORLDS, delay_of_warning, warned_at


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="of a sound feed; a fault has 1 in 5")
    runs = parser.parse_args().runs
    print("The delays are in batches: the median, and the longest.")
    print("| World | Runs with a false alarm |", " | ".join(FAULTS), "|")
    for name, world in WORLDS.items():
        false_alarms = [seed for seed in range(runs) if warned_at(world, seed)]
        cells = [f"{len(false_alarms)} of {runs}"]
        for fault in FAULTS:
            delays = [delay_of_warning(world, seed, fault) for seed in range(runs // 5)]
            cells.append(f"{median(delays):.1f}, {max(delays):.1f}")
        print("|", " | ".join([name, *cells]), "|", flush=True)
    print(f"{time.process_time():.0f} CPU-seconds")


if __name__ == "__main__":
    main()
