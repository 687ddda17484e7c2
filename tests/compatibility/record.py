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
from tests.compatibility.test_surface import released, without_a_broker
from tests.support import events as e
from tests.support.messy_feed import messy_feed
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
    "asymptotic": {
        "elimination": {"rule": "asymptotic"},
        "allocation": {"method": "random", "holdout": 0.1},
    },
    "pooled": {"allocation": {"method": "pooled", "min_probability": 0.05}},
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
    table = e.definition(edition=NEWEST, covariates=e.GROUPS, **policy)
    trial = write_experiment(target / "trial.toml", **table)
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
    messy = messy_feed(name, 400, table, control_share=0.05)
    stored, later = events + messy[:200], messy[200:] + events[:3]
    state, first = scratch / name, "\n".join(map(json.dumps, stored))
    command("run", trial, "--state", state, stdin=first).check_returncode()
    archive(state, target / "state.tar.gz")
    rest = "\n".join(map(json.dumps, later))
    printed = command("run", trial, "--state", state, stdin=rest).stdout
    (target / "resumed.json.gz").write_bytes(gzip.compress(json.dumps([rest, printed]).encode()))


def record_worker(target, scratch, broker, redis_url):
    """Every topic at the end of a run, and both stores as they were half way through it."""
    target.mkdir(parents=True)
    name = f"golden-{EDITIONS[NEWEST].format}-{EDITIONS[NEWEST].method}"
    table = e.definition(name=name, edition=NEWEST, covariates=e.GROUPS)
    # With no finish, so that the test can enrol again.
    events = [event for event in messy_feed(3, 600, table) if event["type"] != "finish"]
    with Site(broker, scratch, **table) as site:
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


def record_surface(target, scratch):
    added = sorted(without_a_broker(scratch) - released("surface.txt"))
    (target / "surface.txt").write_text("".join(f"{line}\n" for line in added), encoding="utf-8")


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
        record_surface(golden, Path(tempfile.mkdtemp(dir=scratch)))
