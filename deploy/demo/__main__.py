"""Run Kafka, Redis, two workers, a gateway, the monitor, Prometheus and a feed until Ctrl-C.

The servers are its own, on free ports and in a temporary folder, so it disturbs nothing else.
"""

import os
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from http.client import HTTPConnection
from pathlib import Path

from deploy.local import HOST, KafkaServer, PrometheusServer, RedisServer, ServiceError, free_port
from deploy.local.ports import is_free
from deploy.local.server import STOP_SECONDS, Server

HERE = Path(__file__).parent
EXPERIMENT = os.path.relpath(HERE / "experiment.toml")
ENDINGS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
PAGE_PORT = 6066


class Command(Server):
    """Runs a `stream-alloc` command as a server, which is ready when /readyz says so."""

    def __init__(self, name: str, folder: Path, *words: str, port: int | None = None) -> None:
        super().__init__(folder / name.replace(" ", "-"), port)
        self.name = f"The {name}"
        self._words = [*words, os.path.abspath(EXPERIMENT), "--web-port", str(self.port)]

    def _prepare(self) -> list[str]:
        return [sys.executable, "-m", "stream_alloc", *self._words]

    def _is_ready(self) -> bool:
        connection = HTTPConnection(self.address, timeout=1)
        try:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == 200
        except OSError:
            return False
        finally:
            connection.close()


def run(stack: ExitStack) -> None:
    """Start everything, and wait. `stack` stops it all again, in the reverse order."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stream-alloc-demo-")))
    kafka, redis = KafkaServer(folder / "kafka"), RedisServer(folder / "redis")
    worker = ("worker", "--broker", kafka.address, "--store", redis.url)
    port = PAGE_PORT if is_free(PAGE_PORT) else free_port()
    monitor = Command("monitor", folder, "monitor", "--broker", kafka.address, port=port)
    workers = [Command(f"{which} worker", folder, *worker) for which in ("first", "second")]
    gateway = Command("gateway", folder, "serve", "--broker", kafka.address)
    servers = [redis, kafka, *workers, gateway, monitor]
    for server in servers:
        stack.callback(server.stop)
        # Detached, so that Ctrl-C reaches only us, and Kafka outlives the workers that need it.
        server.start(detached=True)
        print(f"{server.name} is running on {server.address}", flush=True)
    scraped = {"worker": workers, "gateway": [gateway], "monitor": [monitor]}
    start_prometheus(stack, folder, scraped)
    feed = subprocess.Popen([sys.executable, HERE / "feed.py", kafka.address], process_group=0)
    stack.callback(stop_feed, feed)
    print(
        f"\nWatch the trial at http://{HOST}:{port}\n"
        "Treatments begin to go within a minute. Meanwhile, in another terminal, try:\n"
        f"  .venv/bin/stream-alloc withdraw {EXPERIMENT} 'drug b' --broker {kafka.address}\n"
        "Ctrl-C stops everything and deletes its data.",
        flush=True,
    )
    while feed.poll() is None:
        time.sleep(0.5)
    raise ServiceError("The feed has stopped.")


def start_prometheus(stack: ExitStack, folder: Path, scraped: dict[str, list[Command]]) -> None:
    targets = {f"stream-alloc-{job}": [each.address for each in scraped[job]] for job in scraped}
    prometheus = PrometheusServer(folder / "prometheus", targets)
    stack.callback(prometheus.stop)
    try:
        prometheus.start(detached=True)
    except ServiceError as error:
        print(f"The demo goes on without alerts. {error}", flush=True)
    else:
        print(f"Prometheus lists its alerts at http://{prometheus.address}/api/v1/alerts")


def stop_feed(feed: subprocess.Popen[bytes]) -> None:
    feed.terminate()
    with suppress(subprocess.TimeoutExpired):
        feed.wait(STOP_SECONDS)
    feed.kill()


def interrupt(*_: object) -> None:
    """Turn a signal into Ctrl-C, once only, so that a second one cannot cut the cleaning short."""
    for ending in ENDINGS:
        signal.signal(ending, signal.SIG_IGN)
    raise KeyboardInterrupt


def main() -> None:
    for name in [name for name in os.environ if name.startswith("STREAM_ALLOC_")]:
        del os.environ[name]  # they are meant for a real experiment
    os.environ["STREAM_ALLOC_SECRET"] = secrets.token_hex(32)
    for ending in ENDINGS:
        signal.signal(ending, interrupt)
    with ExitStack() as stack:
        try:
            run(stack)
        except KeyboardInterrupt:
            print("\nStopping", flush=True)
    print("Everything that the demo started has stopped.")


if __name__ == "__main__":
    try:
        main()
    except ServiceError as error:
        sys.exit(str(error))
