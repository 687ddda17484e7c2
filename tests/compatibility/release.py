"""A release's own code, taken from the repository's history."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

RELEASES = {1: "957dec4", 2: "dd7dc71"}  # by the newest format that each one knows
ROOT = Path(__file__).parents[2]


def unpack_commit(folder, commit, *paths):
    """Put these paths of a commit in the folder."""
    archive = ["git", "archive", commit, *paths]
    packed = subprocess.run(archive, cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(packed)) as tar:
        tar.extractall(folder, filter="data")


def unpack_release(folder, format=1):
    """Put a release's package in the folder, and return the command line that runs it."""
    try:
        unpack_commit(folder, RELEASES[format], "stream_alloc")
    except (OSError, subprocess.CalledProcessError):
        import pytest  # the benchmarks use this file too, and do not have it

        pytest.skip(f"the commit {RELEASES[format]} is not here: this needs a full clone")
    start = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); import stream_alloc.cli as c; c.main()"
    )
    return [sys.executable, "-c", start]
