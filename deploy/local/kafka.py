"""One Apache Kafka node in KRaft mode, both broker and controller."""

import re
import socket
import struct
import subprocess
import uuid
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

from .jars import kafka_jars
from .ports import HOST, free_port
from .programs import require
from .server import Server

SINGLE_NODE = {
    "node.id": "1",
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "offsets.topic.num.partitions": "1",
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "1000",
    # After a crash the broker cannot rejoin until its old session has expired.
    "broker.session.timeout.ms": "3000",
    "broker.heartbeat.interval.ms": "500",
    # The default, 128 MB, would take a quarter of the heap.
    "log.cleaner.dedupe.buffer.size": str(16 * 2**20),
}

# Few threads, and no records that only show the controller to be alive.
LIGHT_LOAD = {
    "num.io.threads": 2,
    "num.network.threads": 1,
    "background.threads": 2,
    "group.coordinator.threads": 1,
    "metadata.max.idle.interval.ms": 0,
}

JAVA_OPTIONS = [
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSS",
]


class KafkaServer(Server):
    """Runs one Kafka broker, with a plaintext listener at `address`.

    `properties` add to or replace the broker's settings. `listeners` maps the names of further
    listeners to their security protocols; `addresses` says where each one is. `scram_users` maps
    names to passwords, and takes effect on the first start.
    """

    name = "Kafka"
    # These start sooner than Kafka's usual settings, and leave the cores to the clients.
    tuning: tuple[str, ...] = (
        "-Xms256m",
        "-Xmx512m",
        "-XX:+UseSerialGC",
        "-XX:TieredStopAtLevel=1",
        "-XX:-UsePerfData",
        "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    )
    sizing: Mapping[str, object] = LIGHT_LOAD

    def __init__(
        self,
        directory: Path | str,
        port: int | None = None,
        *,
        properties: Mapping[str, object] | None = None,
        listeners: Mapping[str, str] | None = None,
        scram_users: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(directory, port)
        listeners = listeners or {}
        self.addresses = {"PLAINTEXT": self.address}
        self.addresses |= {name: f"{HOST}:{free_port()}" for name in listeners}
        self._scram_users = scram_users or {}
        self._data = self.directory / "data"
        self.cluster_id = new_cluster_id()

        controller = f"{HOST}:{free_port()}"
        protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **listeners}
        self.properties: dict[str, object] = {
            **SINGLE_NODE,
            **self.sizing,
            "log.dirs": self._data,
            "controller.quorum.voters": f"1@{controller}",
            "listeners": _join(self.addresses | {"CONTROLLER": controller}, "://"),
            "advertised.listeners": _join(self.addresses, "://"),
            "listener.security.protocol.map": _join(protocols, ":"),
            **(properties or {}),
        }

    def _prepare(self) -> list[str]:
        java = ["java", *self.tuning, *JAVA_OPTIONS, "-cp", str(kafka_jars() / "*")]
        if _class_archive().exists():  # Java ignores one that another version has made
            java.insert(1, f"-XX:SharedArchiveFile={_class_archive()}")
        require("java")
        config = self.directory / "server.properties"
        lines = "".join(f"{key}={value}\n" for key, value in self.properties.items())
        config.write_text(re.sub(r"[^\0-~]", _escape, lines))
        if not (self._data / "meta.properties").exists():
            self._format(java, config)
        return [*java, "kafka.Kafka", str(config)]

    def _format(self, java: list[str], config: Path) -> None:
        command = [*java, "kafka.tools.StorageTool", "format", f"--config={config}"]
        command.append(f"--cluster-id={self.cluster_id}")
        command += [
            f"--add-scram=SCRAM-SHA-{bits}=[name={user},password={password}]"
            for user, password in self._scram_users.items()
            for bits in (256, 512)
        ]
        with self.log.open("ab") as log:
            if subprocess.run(command, stdout=log, stderr=log).returncode:
                raise self._failure("could not format its storage")

    def _is_ready(self) -> bool:
        return broker_is_ready(self.port)


def archive_classes() -> None:
    """Run a broker once, and keep the classes that it loaded. Later ones start much sooner."""
    if _class_archive().exists():
        return
    with TemporaryDirectory(dir=kafka_jars().parent) as folder:
        server = KafkaServer(folder)
        made = Path(folder) / "classes.jsa"
        server.tuning += (f"-XX:ArchiveClassesAtExit={made}",)
        server.start().stop()
        if made.exists():  # not every Java can
            made.replace(_class_archive())


def _class_archive() -> Path:
    return kafka_jars().with_suffix(".jsa")


def new_cluster_id() -> str:
    return f"{uuid.uuid4().hex[:21]}A"  # 16 bytes in base 64


def broker_is_ready(port: int) -> bool:
    """Whether the broker lists itself in its metadata. The port opens well before it does."""
    # Metadata (key 3) version 4: correlation id 0, no client id, no topics, no auto-creation.
    request = struct.pack(">hhihi?", 3, 4, 0, -1, 0, False)
    try:
        with socket.create_connection((HOST, port), timeout=1) as connection:
            connection.sendall(struct.pack(">i", len(request)) + request)
            with connection.makefile("rb") as reply:
                [size] = struct.unpack(">i", reply.read(4))
                return HOST.encode() + struct.pack(">i", port) in reply.read(size)
    except (OSError, struct.error):
        return False


def _join(pairs: Mapping[str, str], separator: str) -> str:
    return ",".join(f"{name}{separator}{value}" for name, value in pairs.items())


def _escape(character: re.Match[str]) -> str:
    """Write a character as Java's escapes, since Java reads a properties file as Latin-1."""
    code_units = character[0].encode("utf-16-be").hex(" ", 2).split()
    return "".join(f"\\u{unit}" for unit in code_units)
