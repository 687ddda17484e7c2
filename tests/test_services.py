"""The servers that the other tests stand on, and the launcher behind `make services`."""

import os
import shutil
import socket
import ssl
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.errors import KafkaConnectionError

from deploy.local import HOST, KafkaServer, RedisServer, ServiceError, free_port, jars, programs
from deploy.local.kafka import broker_is_ready
from deploy.local.pidfile import PidFile
from deploy.local.redis import redis_is_ready
from tests.support.servers import SASL_MECHANISMS


async def send(address, topic, value, **options):
    async with AIOKafkaProducer(bootstrap_servers=address, **options) as producer:
        return await producer.send_and_wait(topic, value)


async def read_first(address, topic, **options):
    async with AIOKafkaConsumer(
        topic, bootstrap_servers=address, auto_offset_reset="earliest", **options
    ) as consumer:
        return (await consumer.getone()).value


def client_options(kafka, listener, mechanism=None):
    certificates = kafka.certificates
    options = {"security_protocol": listener.replace("MTLS", "SSL")}
    options["ssl_context"] = ssl.create_default_context(cafile=certificates.ca)
    if listener == "MTLS":
        options["ssl_context"].load_cert_chain(certificates.client_cert, certificates.client_key)
    if mechanism:
        options["sasl_mechanism"] = mechanism
        options["sasl_plain_username"] = kafka.username
        options["sasl_plain_password"] = kafka.password
    return options


async def test_a_consumer_group_reads_only_committed_transactions(broker):
    name = uuid.uuid4().hex
    async with AIOKafkaProducer(bootstrap_servers=broker, transactional_id=name) as producer:
        await producer.begin_transaction()
        await producer.send_and_wait(name, b"aborted")
        await producer.abort_transaction()
        async with producer.transaction():
            await producer.send_and_wait(name, b"committed")

    options = {"group_id": name, "session_timeout_ms": 2000, "heartbeat_interval_ms": 300}
    first = await read_first(broker, name, isolation_level="read_committed", **options)
    assert first == b"committed"


def test_redis_answers(redis_url):
    with redis.Redis.from_url(redis_url) as client:
        assert client.ping()


@pytest.mark.parametrize(
    ("listener", "mechanism"),
    [("SSL", None), ("MTLS", None)]
    + [(name, how) for name in ("SASL_SSL", "SASL_PLAINTEXT") for how in SASL_MECHANISMS],
)
async def test_secure_kafka_serves_every_listener(secure_kafka, listener, mechanism):
    options = client_options(secure_kafka, listener, mechanism)
    record = await send(secure_kafka.addresses[listener], "listeners", b"hello", **options)
    assert record.offset >= 0


@pytest.mark.parametrize("mechanism", SASL_MECHANISMS)
async def test_secure_kafka_refuses_a_wrong_password(secure_kafka, mechanism, caplog):
    options = client_options(secure_kafka, "SASL_SSL", mechanism) | {"sasl_plain_password": "no"}
    producer = AIOKafkaProducer(bootstrap_servers=secure_kafka.addresses["SASL_SSL"], **options)
    with pytest.raises(KafkaConnectionError):
        await producer.start()
    await producer.stop()
    assert "SaslAuthenticationFailed" in caplog.text  # aiokafka only logs the cause.


async def test_secure_kafka_demands_the_client_certificate(secure_kafka):
    options = client_options(secure_kafka, "SSL")
    producer = AIOKafkaProducer(bootstrap_servers=secure_kafka.addresses["MTLS"], **options)
    with pytest.raises(KafkaConnectionError):
        await producer.start()
    await producer.stop()


def test_secure_redis_wants_its_password(secure_redis):
    for url in (secure_redis.url, secure_redis.tls_url):
        with redis.Redis.from_url(url) as client:
            assert client.ping()
        wrong = url.replace(secure_redis.password, "wrong")
        with redis.Redis.from_url(wrong) as client, pytest.raises(redis.AuthenticationError):
            client.ping()


async def test_kafka_keeps_its_records_through_a_crash(tmp_path):
    with KafkaServer(tmp_path) as server:
        await send(server.address, "kept", b"before")
        server.kill()
        assert server.pid is None
        server.start()
        assert await read_first(server.address, "kept") == b"before"


def test_redis_keeps_its_keys_through_a_crash(tmp_path):
    with RedisServer(tmp_path) as server:
        redis.Redis.from_url(server.url).set("kept", "before")
        server.kill()
        server.start()
        assert redis.Redis.from_url(server.url).get("kept") == b"before"


def test_a_failed_start_shows_the_log(tmp_path):
    with pytest.raises(ServiceError, match=r"(?s)exited while starting.*no-such-option"):
        RedisServer(tmp_path, options={"no-such-option": 1}).start()


def test_a_taken_port_is_named(tmp_path):
    with socket.create_server((HOST, 0)) as other:
        port = other.getsockname()[1]
        with pytest.raises(ServiceError, match=f"another program has {HOST}:{port}"):
            KafkaServer(tmp_path, port).start()


def test_services_start_once_and_stop(tmp_path, pytestconfig):
    kafka_port, redis_port = free_port(), free_port()

    def services(action):
        command = [sys.executable, "-m", "deploy.local", action]
        command += [f"--kafka-port={kafka_port}", f"--redis-port={redis_port}"]
        env = os.environ | {"XDG_DATA_HOME": str(tmp_path)}
        return subprocess.check_output(command, cwd=pytestconfig.rootpath, env=env, text=True)

    try:
        services("start")
        assert broker_is_ready(kafka_port) and redis_is_ready(redis_port)
        assert services("start").count("already running") == 2
    finally:
        services("stop")
    assert not broker_is_ready(kafka_port) and not redis_is_ready(redis_port)
    assert services("stop").count("not running") == 2


def test_a_reused_process_id_is_left_alone(tmp_path):
    record = PidFile(tmp_path / "pid")
    with RedisServer(tmp_path) as bystander:
        record.path.write_text(f"{bystander.pid}\nsome earlier time\n")
        record.stop()
        assert redis_is_ready(bystander.port)


def test_a_broken_download_is_made_again_and_only_once(tmp_path, monkeypatch):
    downloads = []

    def download(folder):
        downloads.append(folder)
        folder.mkdir()
        (folder / f"{len(downloads)}.jar").touch()
        if len(downloads) == 1:
            raise ServiceError("interrupted")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(jars, "_download", download)
    with pytest.raises(ServiceError):
        jars.kafka_jars()
    with ThreadPoolExecutor() as pool:
        (folder,) = set(pool.map(lambda _: jars.kafka_jars(), range(4)))
    assert [jar.name for jar in folder.iterdir()] == ["2.jar"]
    assert len(downloads) == 2


@pytest.mark.parametrize(
    ("manager", "advice"),
    [("apt-get", "sudo apt-get install maven redis-server"), ("brew", "brew install maven redis")],
)
def test_without_permission_the_install_command_is_printed(tmp_path, monkeypatch, manager, advice):
    (tmp_path / manager).symlink_to(shutil.which("false"))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(ServiceError, match=advice):
        programs.require("mvn", "redis-server")


def test_root_installs_what_is_absent_and_stops_the_system_service(tmp_path, monkeypatch):
    calls = []

    def pretend(*command):
        calls.append(" ".join(command))
        if "install" in command:
            (tmp_path / "redis-server").touch(mode=0o755)
        return True

    (tmp_path / "apt-get").touch(mode=0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(programs, "_succeeds", pretend)
    programs.require("redis-server")
    update, install = (call for call in calls if "apt-get" in call)
    assert update.endswith("update") and install.endswith("redis-server")
    assert calls[-1] == "service redis-server stop"
