"""`make chaos`."""

import argparse
import io
import logging
import shutil
import sys
import tempfile
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path

from tests.chaos.servers import OneNode, Replicated
from tests.chaos.storm import Storm
from tests.chaos.verdict import is_clean

parser = argparse.ArgumentParser(description="Break real servers and workers, and count the harm.")
parser.add_argument("--store", choices=["redis", "rocksdb"], action="append")
parser.add_argument("--edition", type=int, choices=[1, 2], action="append")
parser.add_argument("--one-node", action="store_true", help="One broker, and no Redis replica.")
parser.add_argument("--faults", type=int, default=210)
parser.add_argument("--subjects", type=int, help="The default is 100 for each fault.")
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()
logging.getLogger("aiokafka").setLevel(logging.CRITICAL)

for edition, store in product(options.edition or [2, 1], options.store or ["redis", "rocksdb"]):
    folder = Path(tempfile.mkdtemp(prefix="chaos-"))
    print(f"edition {edition}, {store}: in {folder}, which is kept if the run fails", flush=True)
    storm = Storm(folder, store, options.seed, OneNode if options.one_node else Replicated)
    with redirect_stdout(io.StringIO()):  # the workers' logs are in the folder
        found = storm.run(edition, options.subjects or 100 * options.faults, options.faults)
    print(
        f"  {storm.faults.total()} faults:", ", ".join(f"{n} {k}" for k, n in storm.faults.items())
    )
    print("  " + ", ".join(f"{name}: {figure}" for name, figure in found.items()), flush=True)
    if not is_clean(found):
        sys.exit(1)
    shutil.rmtree(folder)
