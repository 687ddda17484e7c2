"""Three Kafka brokers and their controller."""

import socket
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from .kafka import KafkaServer, new_cluster_id
from .proxy import Proxy
from .server import Server

_CONTROLLER_ID = 100
REPLICATED = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.num.partitions": 3,
    "offsets.topic.replication.factor": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
}


class _Controller(KafkaServer):
    """The node that manages the cluster and holds no topics."""

    def _is_ready(self) -> bool:
        return True  # the brokers wait for it


class _ControllerProxy(Proxy):
    """Stands between the brokers and the controller, so that one broker can be cut off.

    Brokers learn the controller's address from the controller, so they all share this one.
    """

    def _identify(self, client: socket.socket) -> str:
        """Find which broker is calling. Its client id ends in its node id."""
        request = client.recv(256, socket.MSG_PEEK)
        # In a request's header, the client id follows 12 bytes and its own length.
        length = int.from_bytes(request[12:14])
        client_id = request[14 : 14 + length]
        return client_id[-1:].decode()


class KafkaCluster:
    """Runs a replicated cluster whose brokers can be stopped or cut off one at a time.

    `brokers` are by node id, and `link.cut("2")` cuts broker 2 off from the controller.
    `properties` add to or replace the settings of every node.
    """

    def __init__(self, directory: Path, properties: Mapping[str, object] | None = None) -> None:
        cluster_id = new_cluster_id()
        shared = {**REPLICATED, **(properties or {})}
        self._controller = controller = _Controller(directory / "controller", properties=shared)
        self.link = _ControllerProxy(controller.port)
        voters = f"{_CONTROLLER_ID}@{self.link.address}"
        controller.cluster_id = cluster_id
        controller.properties |= {
            "node.id": _CONTROLLER_ID,
            "process.roles": "controller",
            "controller.quorum.voters": voters,
            "listeners": f"CONTROLLER://{controller.address}",
            "advertised.listeners": f"CONTROLLER://{self.link.address}",
        }
        self.brokers = {n: KafkaServer(directory / f"{n}", properties=shared) for n in (1, 2, 3)}
        for node, broker in self.brokers.items():
            broker.cluster_id = cluster_id
            broker.properties |= {
                "node.id": node,
                "process.roles": "broker",
                "controller.quorum.voters": voters,
                "listeners": f"PLAINTEXT://{broker.address}",
            }
        self.address = ",".join(broker.address for broker in self.brokers.values())

    def __enter__(self) -> Self:
        nodes: list[Server] = [self._controller, *self.brokers.values()]
        with ExitStack() as stack:
            stack.enter_context(self.link)
            for node in nodes:
                stack.callback(node.kill)  # the last broker would wait for others to take over
            with ThreadPoolExecutor() as threads:
                list(threads.map(Server.start, nodes))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
