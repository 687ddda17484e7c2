"""Records the golden files of the newest edition, when it is released.

    python -m tests.compatibility.record

It refuses to touch an edition that has been recorded.
"""

import gzip
import json
import random
import shutil
import tarfile
import tempfile
from pathlib import Path

import msgspec
import redis

from deploy.local import KafkaServer, RedisServer
from stream_alloc import Engine, Experiment
from stream_alloc.engine.editions import EDITIONS
from tests.support import events as e
from tests.support.site import Site, command, write_experiment

TOPICS = ("arrivals", "outcomes", "control", "by-subject", "by-bin")
TOPICS += ("assignments", "decisions", "status", "rejected")
NEWEST = max(EDITIONS)
THOMPSON = {"allocation": {"method": "thompson"}}
POLICIES = {
    "mean": {},
    "paper": {"expected_subjects": 600, "elimination": {"rule": "paper", "gamma": 0.02}},
    "mean-thompson": THOMPSON,
    "mean-variance": {"welfare": {"kind": "mean_variance", "risk_aversion": 2}},
    "sharpe-thompson": {"welfare": {"kind": "sharpe", "min_variance": 0.01}, **THOMPSON},
    "variation": {
        "welfare": {"kind": "coefficient_of_variation", "min_mean": 0.1, "min_variance": 0.001}
    },
    "variance-thompson": {"welfare": {"kind": "variance"}, **THOMPSON},
}


def archive(folder, path):
    def anonymous(member):
        member.uid = member.gid = member.mtime = 0
        member.uname = member.gname = ""
        # RocksDB's own log names the machine's folders.
        return None if "LOG" in member.name else member

    with tarfile.open(path, "w:gz") as tar:
        tar.add(folder, ".", filter=anonymous)


def record_run(target, scratch, name, policy):
    """A state folder, and what the run printed when it was resumed from there."""
    target.mkdir(parents=True)
    trial = write_experiment(target / "trial.toml", edition=NEWEST, covariates=e.GROUPS, **policy)
    engine, rng = Engine(Experiment.load(trial), secret=e.SECRET), random.Random(name)
    shapes = {"a": (16, 4), "b": (2, 2), "c": (0.3, 1)}
    events = []
    for batch in range(12):
        arrivals = [e.arrival(f"{batch}.{n}", group=rng.choice("xxxxxxyz")) for n in range(100)]
        given = e.of_type(e.handle_all(engine, arrivals), "assignment")
        later = [
            e.outcome(a["subject"], round(rng.betavariate(*shapes[a["treatment"]]), 2))
            for a in given
        ]
        later = [*later[batch % 3 :], e.boundary(f"batch {batch}")]
        e.handle_all(engine, later)
        events += arrivals + later
    lines = [json.dumps(event) for event in events + e.messy_stream(1, 200)]
    state = scratch / name
    command("run", trial, "--state", state, stdin="\n".join(lines[:450])).check_returncode()
    archive(state, target / "state.tar.gz")
    rest = "\n".join(lines[450:] + lines[:3])
    printed = command("run", trial, "--state", state, stdin=rest).stdout
    (target / "resumed.json.gz").write_bytes(gzip.compress(json.dumps([rest, printed]).encode()))


def record_worker(target, scratch, broker, redis_url):
    """Every topic at the end of a run, and both stores as they were half way through it."""
    target.mkdir(parents=True)
    events = e.messy_stream(3, 600)
    with Site(
        broker,
        scratch,
        name=f"golden-{EDITIONS[NEWEST].format}-{EDITIONS[NEWEST].method}",
        edition=NEWEST,
        covariates=e.GROUPS,
    ) as site:
        site.create_topics("--partitions", 2)

        def run(store, *events):
            site.send(*events)
            worker = site.start(store)
            site.caught_up()
            worker.ready().stop()

        run(site.rocksdb(), *events[:300])
        archive(scratch / "store", target / "rocksdb.tar.gz")
        run(redis_url)
        client = redis.Redis.from_url(redis_url)
        hashes = {key: client.hgetall(key) for key in client.scan_iter()}
        run(site.rocksdb(), *events[300:])
        topics = {
            topic: [
                (r.partition(), r.timestamp()[1], r.key(), r.value())
                for r in site.all_records(topic)
            ]
            for topic in TOPICS
        }
        shutil.copy(site.file, target / "trial.toml")
    for name, content in {"redis": hashes, "topics": topics}.items():
        (target / f"{name}.msgpack.gz").write_bytes(gzip.compress(msgspec.msgpack.encode(content)))


if __name__ == "__main__":
    golden = (
        Path(__file__).parent / f"format-{EDITIONS[NEWEST].format}-method-{EDITIONS[NEWEST].method}"
    )
    golden.mkdir()
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        for name, policy in POLICIES.items():
            record_run(golden / f"run-{name}", scratch, name, policy)
        with KafkaServer(scratch / "kafka") as kafka, RedisServer(scratch / "redis") as store:
            record_worker(golden / "worker", scratch, kafka.address, store.url)
