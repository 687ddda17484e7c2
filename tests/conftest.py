"""Real servers, started when a test first asks for one and shared by the whole run.

Tests that share a server keep apart by using names of their own. A test that stops or breaks
a server starts its own from `deploy.local`.
"""

import gc
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

from deploy.local import KafkaServer, RedisServer
from stream_alloc.engine import manifest
from stream_alloc.reporter import process as reporter_process
from tests.support.containers import docker_answers, kafka_container, redis_container
from tests.support.fork_server import READING_PROGRAM
from tests.support.processes import forking
from tests.support.servers import SecureKafka, SecureRedis, thrown_away
from tests.support.shared_servers import SharedServers
from tests.support.site import Site
from tests.support.stand_in import command_for

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


# The tests' arrays are small, and idle BLAS threads would spin on the cores that others need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# These start first, so that the run does not end with one process at work and the rest idle.
_LONGEST_FIRST = (
    "tests/chaos/",
    "tests/kafka/test_cluster.py",
    "tests/kafka/test_recovery.py",
    "tests/flow/",
    "tests/http/test_gateway.py",
    "tests/deploy/",
    "tests/compatibility/",
    "tests/reporter/",
    "tests/kafka/",
    "tests/folders/",
    "tests/simulation/",
    "tests/planning/",
    "tests/http/",
    "tests/monitor/",
    "tests/analysis/",
    "tests/test_",
)
_AT_THE_END = pytest.StashKey[ExitStack]()


def pytest_sessionstart(session: pytest.Session) -> None:
    session.config.stash[_AT_THE_END] = ExitStack()


@pytest.hookimpl(trylast=True)
def pytest_sessionfinish(session: pytest.Session) -> None:
    session.config.stash[_AT_THE_END].close()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    def place(item: pytest.Item) -> int:
        places = (n for n, path in enumerate(_LONGEST_FIRST) if item.nodeid.startswith(path))
        return next(places, len(_LONGEST_FIRST))

    items.sort(key=place)


def pytest_collection_finish() -> None:
    """Every library is loaded by now, and need not be walked in each of the tests' collections."""
    gc.freeze()
    gc.set_threshold(20_000)


# For the whole run, so that fixtures of any scope see the clean environment too.
@pytest.fixture(scope="session", autouse=True)
def clean_environment() -> Iterator[None]:
    """Keep the developer's own options away from the commands under test."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("STREAM_ALLOC_") and not name.startswith("STREAM_ALLOC_TEST_"):
                patch.delenv(name)
        yield


@pytest.fixture(scope="session", autouse=True)
def fork_server(clean_environment: None) -> Iterator[str]:
    with forking() as address, pytest.MonkeyPatch.context() as patch:
        patch.setattr(reporter_process, "CHILD_COMMAND", command_for(address, READING_PROGRAM))
        yield address


@pytest.fixture(scope="session", autouse=True)
def remembered_fingerprints() -> Iterator[None]:
    """A secret's fingerprint is slow on purpose, and the tests open each folder many times."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(manifest, "_fingerprint", cache(manifest._fingerprint))
        yield


@pytest.fixture(autouse=True)
def logging_as_it_was() -> Iterator[None]:
    """A server's command sets up logging for its process, to a stream that the test then closes."""
    ours = logging.getLogger("stream_alloc")
    handlers, levels = logging.root.handlers.copy(), (logging.root.level, ours.level)
    yield
    logging.root.handlers[:] = handlers
    logging.root.setLevel(levels[0])
    ours.setLevel(levels[1])


@pytest.fixture(scope="session")
def shared_servers(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> SharedServers:
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent  # each process has a folder inside the run's
    servers = SharedServers(folder / "servers")
    # After the last test, whose time limit must not cover the wait for the other processes.
    pytestconfig.stash[_AT_THE_END].callback(servers.close)
    return servers


@pytest.fixture(scope="session")
def broker(shared_servers: SharedServers) -> str:
    """The "host:port" of a Kafka broker. Set STREAM_ALLOC_TEST_BROKER to use a running one."""
    return os.environ.get("STREAM_ALLOC_TEST_BROKER") or shared_servers.address("kafka", _kafka)


@pytest.fixture(scope="session")
def redis_url(shared_servers: SharedServers) -> str:
    """The URL of a Redis server. Set STREAM_ALLOC_TEST_REDIS to use a running one."""
    return os.environ.get("STREAM_ALLOC_TEST_REDIS") or shared_servers.address("redis", _redis)


@contextmanager
def _kafka(folder: Path) -> Iterator[str]:
    if docker_answers():
        with kafka_container() as address:
            yield address
    else:
        with thrown_away(KafkaServer(folder)) as server:
            yield server.address


@contextmanager
def _redis(folder: Path) -> Iterator[str]:
    if docker_answers():
        with redis_container() as url:
            yield url
    else:
        with RedisServer(folder) as server:
            yield server.url


# Few files use it, and an idle broker still takes CPU.
@pytest.fixture(scope="module")
def secure_kafka(tmp_path_factory: pytest.TempPathFactory) -> Iterator[SecureKafka]:
    with thrown_away(SecureKafka(tmp_path_factory.mktemp("secure-kafka"))) as server:
        yield server


@pytest.fixture(scope="session")
def secure_redis(tmp_path_factory: pytest.TempPathFactory) -> Iterator[SecureRedis]:
    with SecureRedis(tmp_path_factory.mktemp("secure-redis")) as server:
        yield server


@pytest.fixture
def new_site(broker, tmp_path):
    """Makes experiments on the shared broker, and ends their workers afterwards."""
    with ExitStack() as sites:
        yield lambda **changes: sites.enter_context(Site(broker, tmp_path, **changes))
