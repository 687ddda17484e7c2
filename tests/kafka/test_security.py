"""TLS and SASL against real servers."""

import asyncio
import json
import socket
import ssl
from contextlib import closing

import pytest

from stream_alloc import Client
from stream_alloc.kafka.security import security_options
from stream_alloc.stores import open_store
from tests.support.events import SECRET, arrival, boundary, totals
from tests.support.site import Site, Worker, command


def variables(server, listener, mechanism=None):
    found = {"SECURITY_PROTOCOL": "SSL" if listener == "MTLS" else listener}
    if listener != "SASL_PLAINTEXT":
        found["SSL_CAFILE"] = server.certificates.ca
    if listener == "MTLS":
        found["SSL_CERTFILE"] = server.certificates.client_cert
        found["SSL_KEYFILE"] = server.certificates.client_key
    if mechanism:
        found["SASL_MECHANISM"] = mechanism
        found |= {"SASL_USERNAME": server.username, "SASL_PASSWORD": server.password}
    found["BROKER"] = server.addresses[listener]
    return {f"STREAM_ALLOC_{name}": str(value) for name, value in found.items()}


@pytest.fixture
def site(secure_kafka, tmp_path):
    with Site(secure_kafka.addresses["PLAINTEXT"], tmp_path) as site:
        yield site


def test_every_command_works_over_tls_with_passwords(site, secure_kafka, secure_redis, monkeypatch):
    secure = variables(secure_kafka, "SASL_SSL", "SCRAM-SHA-512")
    said = []

    def succeed(name, *arguments, stdin=None):
        done = command(name, site.file, *arguments, stdin=stdin, **secure)
        assert done.returncode == 0, done.stderr
        said.append(done.stdout + done.stderr)
        return done.stdout

    succeed("create-topics")
    worker = site.start(secure_redis.tls_url, "--broker", secure["STREAM_ALLOC_BROKER"], **secure)
    succeed("send", "-", stdin=json.dumps(arrival("s")))
    for words in (["restart"], ["withdraw", "a"], ["reinstate", "a"]):
        succeed(*words)
    for name, value in secure.items():
        monkeypatch.setenv(name, value)

    async def enrol():
        async with Client(secure["STREAM_ALLOC_BROKER"], site.name) as client:
            return await client.enrol("t")

    assert asyncio.run(enrol())["subject"] == "t"
    succeed("close-batch")
    site.status_when(lambda statuses: [each["batch"] for each in statuses] == [1])
    assert totals(json.loads(succeed("status", "--json")))["assigned"] == 1
    assert "2 assignment" in succeed("audit")
    assert len(succeed("export").splitlines()) == 3
    monitor = Worker(["monitor", site.file, "--web-port", 0], site.folder / "monitor.log", secure)
    site.workers.append(monitor)
    monitor.ready().stop()
    worker.ready().stop()

    topics = ("by-subject", "by-bin", "assignments", "decisions", "status", "health")
    published = [record.value() for topic in topics for record in site.all_records(topic)]
    everything = b"".join(published) + "".join([*said, worker.log, monitor.log]).encode()
    for secret in (SECRET, secure_kafka.password, secure_redis.password):
        assert secret.encode() not in everything


@pytest.mark.parametrize(
    ("listener", "mechanism"),
    [("SSL", None), ("MTLS", None), ("SASL_SSL", "PLAIN"), ("SASL_PLAINTEXT", "scram-sha-256")],
)
def test_the_other_ways_to_connect(site, secure_kafka, listener, mechanism):
    done = command(
        "close-batch", site.file, "--id", "b", **variables(secure_kafka, listener, mechanism)
    )
    assert done.returncode == 0, done.stderr
    assert site.events("control", 1) == [boundary("b")]


@pytest.mark.parametrize(
    ("mechanism", "change", "cause"),
    [
        ("PLAIN", {"SASL_PASSWORD": "hunter2"}, "refused the SASL"),
        ("SCRAM-SHA-256", {"SASL_PASSWORD": "hunter2"}, "refused the SASL"),
        ("PLAIN", {"SSL_CAFILE": ""}, "certificate is not trusted"),
        ("PLAIN", {"SECURITY_PROTOCOL": "hunter2"}, "STREAM_ALLOC_SECURITY_PROTOCOL"),
        ("PLAIN", {"SECURITY_PROTOCOL": ""}, "a user name needs"),
    ],
)
def test_a_worker_does_not_wait_out_a_wrong_setting(site, secure_kafka, mechanism, change, cause):
    secure = variables(secure_kafka, "SASL_SSL", mechanism)
    secure |= {f"STREAM_ALLOC_{name}": value for name, value in change.items()}
    done = command("worker", site.file, "--store", "memory://", **secure)
    assert done.returncode == 2 and cause in done.stderr
    assert "hunter2" not in done.stderr and secure_kafka.password not in done.stderr


def test_a_private_authority_is_trusted_on_every_python(secure_kafka, secure_redis, monkeypatch):
    def as_from_python_3_13(*arguments, usual=ssl.create_default_context, **options):
        context = usual(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def shake_hands(context, name="localhost"):
        host, _, port = secure_kafka.addresses["SSL"].partition(":")
        with socket.create_connection((host, int(port))) as plain:
            context.wrap_socket(plain, server_hostname=name).close()

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    for name, value in variables(secure_kafka, "SSL").items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ssl.SSLCertVerificationError, match="key usage"):
        shake_hands(ssl.create_default_context(cafile=secure_kafka.certificates.ca))
    shake_hands(security_options()["ssl_context"])
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        shake_hands(security_options()["ssl_context"], "another.test")
    monkeypatch.setenv("STREAM_ALLOC_SSL_CAFILE", str(secure_redis.certificates.ca))
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(security_options()["ssl_context"])
    with closing(open_store(secure_redis.tls_url, "trial")) as store:
        store.check()


def test_nor_a_wrong_redis_password_or_certificate(site, secure_redis):
    wrong_password = secure_redis.tls_url.replace(secure_redis.password, "hunter2")
    no_authority = secure_redis.tls_url.partition("?")[0]
    for url, cause in [(wrong_password, "refused the user name"), (no_authority, "not trusted")]:
        done = site.command("worker", "--store", url)
        assert done.returncode == 2 and cause in done.stderr
        assert "hunter2" not in done.stderr and secure_redis.password not in done.stderr
