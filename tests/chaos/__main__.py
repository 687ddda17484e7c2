"""`make chaos`."""

import argparse
import io
import shutil
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from tests.chaos.storm import Storm
from tests.chaos.verdict import is_clean

parser = argparse.ArgumentParser(description="Break real servers and workers, and count the harm.")
parser.add_argument("--store", choices=["redis", "rocksdb"], action="append")
parser.add_argument("--subjects", type=int, default=200_000)
parser.add_argument("--faults", type=int, default=50)
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

for store in options.store or ["redis", "rocksdb"]:
    folder = Path(tempfile.mkdtemp(prefix="chaos-"))
    print(f"{store}: running in {folder}, which is kept if the run fails", flush=True)
    storm = Storm(folder, store, options.seed)
    with redirect_stdout(io.StringIO()):  # the workers' logs are in the folder
        found = storm.run(options.subjects, options.faults)
    print(
        f"  {storm.faults.total()} faults:", ", ".join(f"{n} {k}" for k, n in storm.faults.items())
    )
    print("  " + ", ".join(f"{name}: {figure}" for name, figure in found.items()), flush=True)
    if not is_clean(found):
        sys.exit(1)
    shutil.rmtree(folder)
