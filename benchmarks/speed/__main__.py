"""`make benchmark`: every measure side by side, in one run on real servers. It needs Linux."""

import argparse
import io
import os
import platform
import sys
import tempfile
from contextlib import redirect_stdout
from importlib.metadata import version
from pathlib import Path
from types import MappingProxyType, SimpleNamespace

from benchmarks.speed.embedded import boundaries, engine, journal
from benchmarks.speed.feeds import feeds
from benchmarks.speed.latency import latency
from benchmarks.speed.many import many
from benchmarks.speed.serving import flags, serving
from benchmarks.speed.streaming import empty_disk, hard_cases, scale, throughput
from benchmarks.speed.wide import wide_event
from deploy.local import KafkaServer, RedisServer

PARTS = {
    f.__name__: f
    for f in (throughput, latency, engine, boundaries, hard_cases, wide_event, scale, journal)
} | {f.__name__: f for f in (empty_disk, serving, flags, many, feeds)}
LIBRARIES = ("aiokafka", "faust-streaming", "quixstreams", "vowpalwabbit", "mabwiser")


class TunedKafka(KafkaServer):
    """With the heap and collector of Kafka's own start script."""

    tuning = ("-Xms1G", "-Xmx1G", "-XX:+UseG1GC", "-XX:MaxGCPauseMillis=20")
    sizing = MappingProxyType({})


class Report:
    def __init__(self):
        self._out = sys.stdout

    def figure(self, label, text):
        print(f"{label:<52} {text}", file=self._out, flush=True)

    def ratio(self, label, ratio, reach, aim=None):
        verdicts = [
            f"{name} {bound:g}: {'met' if ratio <= bound else 'MISSED'}"
            for name, bound in (("reach", reach), ("aim", aim))
            if bound
        ]
        self.figure(label, f"{ratio:.3g}x  ({'; '.join(verdicts)})")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", choices=PARTS, action="append")
parser.add_argument("--subjects", type=int, default=200_000)
options = parser.parse_args()

print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
print(", ".join(f"{name} {version(name)}" for name in LIBRARIES))
report = Report()
with tempfile.TemporaryDirectory() as temporary:
    folder = Path(temporary)
    with TunedKafka(folder / "kafka") as kafka, RedisServer(folder / "redis") as redis:
        servers = SimpleNamespace(kafka=kafka, redis=redis, folder=folder)
        for name in options.only or PARTS:
            print(f"\n{name}", flush=True)
            with redirect_stdout(io.StringIO()):  # the workers' logs
                PARTS[name](servers, report, options.subjects)
