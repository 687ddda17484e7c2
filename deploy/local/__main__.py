"""Install Kafka and Redis, or start or stop them in the background, on loopback."""

import argparse
import sys

from . import KafkaServer, RedisServer, ServiceError
from .folders import data_folder, locked
from .kafka import archive_classes
from .pidfile import PidFile
from .programs import require
from .server import Server


def start(server: Server, record: PidFile) -> str:
    if record.running():
        return f"is already running on {server.address}"
    server.start(detached=True)
    if pid := server.pid:
        record.record(pid)
    return f"is running on {server.address}; its data and log are in {server.directory}"


def stop(server: Server, record: PidFile) -> str:
    was_running = record.running()
    record.stop()
    return f"has stopped; its data stays in {server.directory}" if was_running else "is not running"


def main() -> None:
    actions = {"start": start, "stop": stop}
    parser = argparse.ArgumentParser(prog="python -m deploy.local", description=__doc__)
    parser.add_argument("action", choices=["install", *actions])
    parser.add_argument("--kafka-port", type=int, default=9092)
    parser.add_argument("--redis-port", type=int, default=6379)
    arguments = parser.parse_args()
    if arguments.action == "install":
        require("redis-server")
        archive_classes()
        return

    folder = data_folder() / "services"
    servers = [
        RedisServer(folder / "redis", arguments.redis_port),
        KafkaServer(folder / "kafka", arguments.kafka_port),
    ]
    with locked(folder):
        for server in servers:
            record = PidFile(server.directory / "server.pid")
            print(server.name, actions[arguments.action](server, record), flush=True)


if __name__ == "__main__":
    try:
        main()
    except ServiceError as error:
        sys.exit(str(error))
