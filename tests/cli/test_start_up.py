"""A command that needs no large library loads none."""

import subprocess
import sys

from tests.support.events import GROUPS
from tests.support.site import write_experiment


def test_check_loads_no_large_library(tmp_path):
    file = write_experiment(tmp_path / "trial.toml", edition=2, covariates=GROUPS)
    command = [sys.executable, "-X", "importtime", "-m", "stream_alloc", "check", file]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "pydantic" in loaded
    assert loaded.isdisjoint({"numpy", "scipy", "pandas", "aiokafka", "faust", "aiohttp"})
