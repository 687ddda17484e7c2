from contextlib import ExitStack

import pytest

from tests.http.servers import in_folder, serving
from tests.support.events import GROUPS, experiment


@pytest.fixture
def serve(tmp_path):
    """Starts a server in this process, on a new folder. Other keywords change the experiment."""

    def start(edition=2, **changes):
        options = {key: changes.pop(key) for key in ("tokens", "limits", "blind") if key in changes}
        trial = experiment(**{"edition": edition, "covariates": GROUPS} | changes)
        server = servers.enter_context(serving(in_folder(trial, tmp_path / "state"), **options))
        server.experiment = trial
        return server

    with ExitStack() as servers:
        yield start
