"""The launcher behind `make services`, which the tests use for their servers too."""

import os
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from deploy.local import HOST, KafkaServer, RedisServer, ServiceError, free_port, jars, programs
from deploy.local.kafka import broker_is_ready
from deploy.local.pidfile import PidFile
from deploy.local.redis import redis_is_ready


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
    monkeypatch.setattr(programs, "succeeds", pretend)
    programs.require("redis-server")
    update, install = (call for call in calls if "apt-get" in call)
    assert update.endswith("update") and install.endswith("redis-server")
    assert calls[-1] == "service redis-server stop"
