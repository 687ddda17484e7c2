"""Kafka and Redis in containers, for machines that have a Docker engine."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache

from docker.errors import DockerException
from testcontainers.core.config import ConnectionMode, testcontainers_config
from testcontainers.core.container import DockerContainer
from testcontainers.core.docker_client import DockerClient

from deploy.local import HOST, ServiceError, free_port
from deploy.local.kafka import SINGLE_NODE, broker_is_ready
from deploy.local.redis import redis_is_ready
from deploy.local.server import START_SECONDS

KAFKA_IMAGE = "apache/kafka:4.4.0"
REDIS_IMAGE = "redis:7"


@cache
def docker_answers() -> bool:
    """Whether there is an engine whose published ports appear on our own loopback."""
    try:
        docker = DockerClient()
        with closing(docker.client):
            return (
                docker.client.ping()
                and docker.get_connection_mode() is ConnectionMode.docker_host
                and docker.host() in ("localhost", HOST)
            )
    except (DockerException, OSError):
        return False


@contextmanager
def kafka_container() -> Iterator[str]:
    port = free_port()
    properties = SINGLE_NODE | {
        # The broker reaches itself at the advertised address, so the port is the same inside.
        "listeners": f"PLAINTEXT://:{port},CONTROLLER://localhost:9093",
        "advertised.listeners": f"PLAINTEXT://{HOST}:{port}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
        "controller.quorum.voters": "1@localhost:9093",
    }
    env = {f"KAFKA_{key.upper().replace('.', '_')}": value for key, value in properties.items()}
    with _running(DockerContainer(KAFKA_IMAGE, env=env), port, broker_is_ready):
        yield f"{HOST}:{port}"


@contextmanager
def redis_container() -> Iterator[str]:
    port = free_port()
    container = DockerContainer(REDIS_IMAGE, command=f"redis-server --port {port}")
    with _running(container, port, redis_is_ready):
        yield f"redis://{HOST}:{port}/0"


@contextmanager
def _running(container: DockerContainer, port: int, ready: Callable[[int], bool]) -> Iterator[None]:
    # `with_bind_ports` and the clean-up container would both publish on every interface.
    testcontainers_config.ryuk_disabled = True
    container.ports[f"{port}/tcp"] = (HOST, port)
    with container:
        deadline = time.monotonic() + START_SECONDS
        while not ready(port):
            container.reload()
            if container.status == "exited" or time.monotonic() > deadline:
                log = b"".join(container.get_logs()).decode(errors="replace")
                raise ServiceError(f"{container.image} did not start:\n{log[-4000:]}")
            time.sleep(0.1)
        yield
