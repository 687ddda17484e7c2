"""SASL OAUTHBEARER, against a broker that checks each token's signature and expiry."""

import asyncio

import pytest

from stream_alloc import Client, UserError
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.retry import user_errors
from tests.support.events import arrival
from tests.support.site import Site, eventually

PROVIDERS = """
TOKEN = {!r}
def plain(): return TOKEN
def with_expiry(): return TOKEN, 0
def nothing(): pass
def broken(): raise KeyError(TOKEN)
class Provider:
    async def token(self): return TOKEN
"""


@pytest.fixture
def tokens(secure_kafka):
    with secure_kafka.tokens as server:
        server.lifetime, server.is_down = 600, False
        yield server


@pytest.fixture
def log_in(secure_kafka, tokens, monkeypatch, tmp_path):
    """Sets the variables, with these changes, and returns a function that connects."""
    (tmp_path / f"{tmp_path.name}.py").write_text(PROVIDERS.format(tokens.token()))
    monkeypatch.syspath_prepend(tmp_path)
    authority = str(secure_kafka.certificates.ca)
    general = {"SECURITY_PROTOCOL": "SASL_SSL", "SASL_MECHANISM": "oauthbearer"}
    oauth = {"TOKEN_URL": tokens.url, "CLIENT_ID": tokens.client_id, "CAFILE": authority}
    oauth |= {"CLIENT_SECRET": tokens.secret, "SCOPE": "trials", "EXTENSIONS": "cluster=c-1"}

    async def connect(broker):
        async with broker.admin() as admin:
            return await admin.describe_cluster()

    def log_in(provider=None, **changes):
        if provider:
            changes = {"TOKEN_URL": "", "TOKEN_PROVIDER": f"{tmp_path.name}:{provider}"}
        own = {f"SASL_OAUTH_{name}": value for name, value in (oauth | changes).items()}
        for name, value in (general | own | {"SSL_CAFILE": authority}).items():
            monkeypatch.setenv(f"STREAM_ALLOC_{name}", value)
        with user_errors(broker := Broker(secure_kafka.addresses["OAUTH"], "trial")):
            return asyncio.run(connect(broker))

    return log_in


def test_a_worker_and_a_client_outlast_their_tokens(secure_kafka, tokens, log_in, tmp_path, caplog):
    address, tokens.lifetime = secure_kafka.addresses["OAUTH"], 3
    log_in()
    with Site(secure_kafka.addresses["PLAINTEXT"], tmp_path) as site:
        worker = site.start(None, "--broker", address).ready()

        async def enrol_until_renewed():
            async with Client(address, site.name) as client:
                count, enough = 0, len(tokens.issued) + 4
                while len(tokens.issued) < enough:
                    await client.enrol(count := count + 1)
                    await asyncio.sleep(0.3)
            return count

        count = asyncio.run(enrol_until_renewed())
        assert "outage" not in worker.log + caplog.text  # the broker has ended many sessions
        tokens.is_down = True
        eventually(lambda: worker.page("/readyz")[0] == 503)
        site.send(arrival("meanwhile"))
        tokens.is_down = False
        assert len(site.events("assignments", count + 1)) == count + 1
        worker.ready().stop()
    assert not [secret for secret in (tokens.secret, *tokens.issued) if secret in worker.log]


@pytest.mark.parametrize("provider", ["plain", "with_expiry", "Provider"])
def test_a_provider_named_by_import_path(log_in, provider):
    assert len(log_in(provider)["brokers"]) == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"CLIENT_SECRET": "hunter2"}, "the token server answered 401"),
        ({"SCOPE": ""}, "the token server answered 400"),
        ({"AUDIENCE": "another"}, "Kafka refused the token"),
        ({"CAFILE": ""}, "the token server's certificate is not trusted"),
        ({"TOKEN_URL": "file:///hunter2"}, "must be an https:// URL"),
        ({"TOKEN_URL": ""}, "needs either"),
        ({"CLIENT_ID": ""}, "CLIENT_ID and"),
        ({"EXTENSIONS": "hunter2"}, "NAME=VALUE"),
        ({"provider": "absent"}, "has no attribute 'absent'"),
        ({"provider": "nothing"}, "must return the token"),
        ({"provider": "broken"}, "raised KeyError"),
    ],
)
def test_a_wrong_setting_is_named_and_no_secret_is_quoted(log_in, tokens, change, cause):
    with pytest.raises(UserError, match=cause) as error:
        log_in(**change)
    for secret in ("hunter2", tokens.secret, *tokens.issued):
        assert secret not in str(error.value)


def test_a_token_server_that_is_down_is_named(log_in, tokens):
    tokens.is_down = True
    with pytest.raises(UserError, match="the token server answered 503"):
        log_in()
