"""The real command: kills, signals, TLS and its log."""

import json
import ssl
from contextlib import closing
from http.client import HTTPSConnection

import pytest

from tests.http.kills import kill_the_server
from tests.http.servers import WITH_TOKENS, Server
from tests.support import events as e
from tests.support.certificates import make_certificates
from tests.support.cli import invoke
from tests.support.site import write_experiment


def test_kills_change_no_answer(tmp_path):
    assert "none changed" in kill_the_server(tmp_path, edition=2, kills=2)


def test_two_experiments_over_tls_with_a_quiet_log_and_a_clean_stop(tmp_path):
    files = [
        write_experiment(tmp_path / f"{n}.toml", name=f"e{n}", edition=n, covariates=e.GROUPS)
        for n in (1, 2)
    ]
    pem, state = make_certificates(tmp_path / "tls"), tmp_path / "state"
    options = ("--state", state, "--tls-cert", pem.server_cert, "--tls-key", pem.server_key)
    trust = ssl.create_default_context(cafile=pem.ca)
    with Server(tmp_path / "log", *files, *options, variables=WITH_TOKENS) as server:
        address = server.url.removeprefix("https://")
        server.connect = lambda: closing(HTTPSConnection(address, context=trust, timeout=120))
        for server.name in ("e1", "e2"):
            assert server.post("arrivals", e.arrival("s", group="x"), "enrolment").status == 200
            assert (
                server.post("arrivals", e.arrival("t", group="private"), "enrolment").status == 422
            )
        with server.connect() as idle:
            idle.connect()
            server.stop()
    assert "stopped" in server.log and "private" not in server.log and "for-tests" not in server.log
    assert not list(state.rglob("socket"))
    for file in files:
        assert (
            e.totals(json.loads(invoke("status", file, "--state", state, "--json")))["assigned"]
            == 1
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "either --state"),
        (["--state", "s", "--broker", "127.0.0.1:1"], "either --state"),
        (["--state", "s", "--tls-cert", "trial.toml"], "cannot use trial.toml for TLS"),
        (["--state", "s", "--tls-key", "trial.toml"], "needs --tls-cert"),
        (["--state", "s", "trial.toml"], "two of the files"),
    ],
)
def test_a_mistake_is_named_before_anything_is_made(options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in invoke("serve", write_experiment(tmp_path / "trial.toml"), *options, code=2)
    assert not (tmp_path / "s").exists()
