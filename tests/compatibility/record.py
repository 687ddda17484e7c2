"""Puts a release on record, by running that release's own code.

    python -m tests.compatibility.record COMMIT

The commit is unpacked in a temporary folder, with its own test helpers, and `recording.py` is run
there. Only what is missing is added: a file that is on record is never written again.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.compatibility.release import RELEASES, unpack_commit

HERE = Path(__file__).parent


def record(commit):
    """Return the paths that were added."""
    with tempfile.TemporaryDirectory() as temporary:
        tree = Path(temporary).resolve()
        unpack_commit(tree, commit, "stream_alloc", "deploy", "tests")
        copy = tree / "tests" / "compatibility"
        shutil.rmtree(copy)
        shutil.copytree(HERE, copy)
        variables = {k: v for k, v in os.environ.items() if not k.startswith("STREAM_ALLOC_")}
        subprocess.run(
            [sys.executable, "-m", "tests.compatibility.recording"],
            cwd=tree,
            env=variables | {"PYTHONPATH": str(tree)},
            check=True,
        )
        return add_missing(copy, HERE)


def add_missing(recorded, folder):
    """Copy the new golden files to the folder, or refuse if any that it has would change."""
    files = sorted(path for path in recorded.glob("format-*/**/*") if path.is_file())
    targets = {file: folder / file.relative_to(recorded) for file in files}
    for file, target in targets.items():
        if target.exists() and target.read_bytes() != file.read_bytes():
            raise SystemExit(f"{target} is on record, and is never written again")
    missing = {file: target for file, target in targets.items() if not target.exists()}
    for file, target in missing.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, target)
    return list(missing.values())


def main():
    parser = argparse.ArgumentParser(description="Put a release on record.")
    parser.add_argument("commit", choices=RELEASES.values(), help="as listed in release.py")
    commit = parser.parse_args().commit
    if commit == RELEASES[1]:
        raise SystemExit(f"{commit} is on record, and lacks the edition that is recorded here")
    added = record(commit)
    if not added:
        raise SystemExit(f"{commit} is on record in full, so nothing was written")
    for path in added:
        print(f"added {path.relative_to(HERE)}")


if __name__ == "__main__":
    main()
