"""A forked process must behave as a new one would, or the tests that use it would prove nothing."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.support import processes
from tests.support.processes import Forkable
from tests.support.shared_servers import SharedServers
from tests.support.site import COMMAND, FRESH_COMMAND, command, eventually
from tests.support.stand_in import command_for

DESCRIBE = """
import atexit, json, os, signal, sys
atexit.register(print, "at exit", file=sys.stderr)
signals = [str(signal.getsignal(each)) for each in (signal.SIGCHLD, signal.SIGTERM)]
print(json.dumps([sys.argv, os.getcwd(), os.environ["GIVEN"], sys.stdin.read(), signals]))
sys.exit(3)"""


def test_it_has_what_a_new_process_has(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = [sys.executable, "-c", DESCRIBE]
    forked, fresh = (
        command("a b", 1, stdin="é" * 100_000, program=program, GIVEN="yes")
        for program in (Forkable(words), words)
    )
    assert vars(forked) == vars(fresh)
    assert (forked.returncode, forked.stderr) == (3, "at exit\n")
    assert json.loads(forked.stdout)[:3] == [["-c", "a b", "1"], str(tmp_path), "yes"]


def test_the_real_entry_point_gives_the_same():
    forked, fresh = (command("check", "absent.toml", program=p) for p in (COMMAND, FRESH_COMMAND))
    assert vars(forked) == vars(fresh) and forked.returncode == 2


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_it(ending):
    program = Forkable([sys.executable, "-c", "import signal; signal.pause()"])
    with open(os.devnull, "r+") as nothing:
        process = processes.start(program, [], os.environ, nothing, nothing, nothing)
    assert isinstance(process, processes.ForkedProcess) and process.poll() is None
    process.send_signal(ending)
    assert process.wait(60) == -ending


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_what_ends_a_stand_in_ends_its_process(fork_server, tmp_path, ending):
    (tmp_path / "waits.py").write_text("import signal; print('up', flush=True); signal.pause()")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    words = command_for(fork_server, "waits")
    with subprocess.Popen(words, env=environment, stdout=subprocess.PIPE) as stand_in:
        assert stand_in.stdout.readline() == b"up\n"
        stand_in.send_signal(ending)
        assert stand_in.stdout.read() == b""  # the pipe ends only with the forked process
    assert stand_in.returncode == -ending


def test_a_shared_server_starts_once_and_outlives_its_last_user(tmp_path):
    running = []

    @contextmanager
    def serve(folder):
        running.append(folder)
        yield str(folder)
        running.remove(folder)

    owner, other = SharedServers(tmp_path), SharedServers(tmp_path)
    assert owner.address("server", serve) == other.address("server", serve)
    with ThreadPoolExecutor() as threads:
        threads.submit(owner.close)
        eventually(lambda: not (tmp_path / "server" / "address").exists())
        still_running = len(running)
        other.close()
    assert still_running == 1 and not running
