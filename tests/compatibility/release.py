"""A release's own code, taken from the repository's history."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

RELEASES = {1: "957dec4", 2: "dd7dc71"}  # by the newest format that each one knows
ROOT = Path(__file__).parents[2]


def unpack_release(folder, format=1):
    """The command line that runs it."""
    archive = ["git", "archive", RELEASES[format], "stream_alloc"]
    try:
        packed = subprocess.run(archive, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"the commit {RELEASES[format]} is not here: this needs a full clone")
    with tarfile.open(fileobj=io.BytesIO(packed)) as tar:
        tar.extractall(folder, filter="data")
    start = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); import stream_alloc.cli as c; c.main()"
    )
    return [sys.executable, "-c", start]
