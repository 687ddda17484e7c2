"""Writes the golden files that are missing. `record.py` runs it inside a release's own tree."""

import gzip
import json
import os
import random
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

import msgspec
import redis

import stream_alloc
from deploy.local import KafkaServer, RedisServer
from stream_alloc import Engine, Experiment
from tests.compatibility import served, story, surface
from tests.compatibility.golden import PARTITIONS, figures_of, restore_topics, resume, unpack
from tests.support import events as e
from tests.support.messy_feed import messy_feed
from tests.support.site import Site, eventually, write_experiment

HERE = Path(__file__).parent
TREE = HERE.parents[1]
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
if "random" in story.DESIGNS:  # from format 3 on
    POLICIES |= {
        f"pooled-{key}": {"allocation": {"method": "pooled", key: value}}
        for key, value in {"learner": 2, "early": True, "forget": True}.items()
    }


def archive(folder, path):
    def anonymous(member):
        member.uid = member.gid = member.mtime = 0
        member.uname = member.gname = ""
        # RocksDB's own log names the machine's folders.
        return None if "LOG" in member.name else member

    with tarfile.open(path, "w:gz") as tar:
        tar.add(folder, ".", filter=anonymous)


def save(path, content):
    """Write a `.json.gz` or a `.msgpack.gz`."""
    encode = msgspec.json.encode if ".json" in path.suffixes else msgspec.msgpack.encode
    with path.open("xb") as file:
        file.write(gzip.compress(encode(content), mtime=0))


def check_whose_code_runs(scratch):
    """Stop unless this process, and those that it starts, import the unpacked release."""
    if (TREE / ".git").exists():
        raise SystemExit("run `python -m tests.compatibility.record COMMIT`")
    ask = [sys.executable, "-c", "import stream_alloc; print(stream_alloc.__file__)"]
    in_a_child = subprocess.check_output(ask, cwd=scratch, text=True).strip()
    for file in (stream_alloc.__file__, in_a_child):
        if not Path(file).is_relative_to(TREE):
            raise SystemExit(f"{file} is not the release's code")
    print(f"recording with {in_a_child}")


def version_written(broker, scratch):
    """The format and the method in which the release begins an experiment of edition 2."""
    with Site(broker, scratch, edition=2) as site:
        manifest = json.loads(site.create_topics().all_records("by-bin")[0].value())
    return manifest["format"], manifest["method"]


def messy_events(name, table):
    """Enough clean batches to eliminate, then a faulty feed: the part to store, and the rest."""
    engine = Engine(Experiment.model_validate(table), secret=e.SECRET)
    rng = random.Random(name)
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
    return events + messy[:200], messy[200:] + events[:3]


def record_folder(golden, scratch, table, stored, later):
    """Record a state folder, and what `run` printed when it was resumed from there."""
    golden.mkdir(parents=True)
    write_experiment(golden / "trial.toml", **table)
    state = scratch / "state"
    resume(golden, state, "\n".join(map(json.dumps, stored)))
    archive(state, golden / "state.tar.gz")
    rest = "\n".join(map(json.dumps, later))
    save(golden / "resumed.json.gz", [rest, resume(golden, state, rest)])


def record_worker(golden, site, table, redis_url):
    """Record every topic at the story's end, and both stores as they were part of the way."""
    golden.mkdir(parents=True)
    shutil.copy(site.file, golden / "trial.toml")
    site.create_topics("--partitions", PARTITIONS)
    site.start(site.rocksdb()).ready()

    def send(events):
        for event in events:
            if e.topic_of(event) == "control":
                site.send(event)
            else:
                site.produce(e.topic_of(event), event, key=event["subject"])
        site.flush()
        site.caught_up()
        if site.experiment.allocation.method == "pooled":
            wait_for_the_learner(site)
        return site.events("assignments")

    def store():
        site.workers[-1].stop()
        archive(site.folder / "store", golden / "rocksdb.tar.gz")
        worker = site.start(redis_url).ready()
        site.caught_up()
        worker.stop()
        with redis.Redis.from_url(redis_url) as client:
            hashes = {key: client.hgetall(key) for key in client.scan_iter(f"*{site.name}*")}
        save(golden / "redis.msgpack.gz", hashes)
        site.start(site.rocksdb()).ready()

    story.tell(table, send, store)
    site.workers[-1].stop()
    topics = {}
    for name in sorted(site.admin.list_topics(timeout=30).topics):
        experiment, _, topic = name.partition(".")
        if experiment == site.name and topic != "health":  # heartbeats name the machine
            topics[topic] = [
                (r.partition(), r.timestamp()[1], r.key(), r.value())
                for r in site.all_records(topic)
            ]
    save(golden / "topics.msgpack.gz", topics)
    save(golden / "figures.json.gz", figures_of(site.file, "--broker", site.broker))


def wait_for_the_learner(site):
    """The story is so short that a model is due at each boundary that counts an outcome."""
    statuses = list(site.latest_status().values())
    if not e.totals(statuses)["counted"] or any(each["finished"] for each in statuses):
        return
    season, closed = max((each["season"], each["batch"]) for each in statuses)
    batch = closed - site.experiment.outcome.deadline

    def has_the_model():
        return any(d.get("control_id") == f"{season}.{batch}" for d in site.events("decisions"))

    eventually(has_the_model, f"the model {season}.{batch}")
    site.caught_up()


def record_figures(golden, scratch, broker):
    """Record what `results` and `export` give for a golden folder or log that lacks them."""
    trial = golden / "trial.toml"
    if (golden / "state.tar.gz").exists():
        unpack(golden / "state.tar.gz", scratch)
        figures = figures_of(trial, "--state", scratch)
    else:
        with Site(broker, scratch, **tomllib.loads(trial.read_text())) as site:
            restore_topics(site, golden)
            figures = figures_of(trial, "--broker", broker)
    save(golden / "figures.json.gz", figures)


def record_lines(release, name, lines):
    """Record the lines that no release's list has, in the first file name that is free."""
    added = sorted(lines - surface.released(f"{name}*.txt"))
    if added:
        number = len(list(release.glob(f"{name}*.txt"))) + 1
        file = release / (f"{name}.txt" if number == 1 else f"{name}-{number}.txt")
        with file.open("x", encoding="utf-8") as output:
            output.writelines(f"{line}\n" for line in added)


def record_lists(release, new_scratch, broker):
    lines = surface.names()
    lines |= surface.edition_1_fields(new_scratch()) | surface.edition_2_fields(new_scratch())
    record_lines(release, "surface", lines)
    lines = set()
    for scene in served.SCENES:
        lines |= served.lines_of(scene, broker, new_scratch())
    record_lines(release, "served", lines)


def record_missing(new_scratch, broker, redis_url):
    format, method = version_written(broker, new_scratch())
    release = HERE / f"format-{format}-method-{method}"
    for name, policy in POLICIES.items():
        if not (golden := release / f"run-{name}").exists():
            table = e.definition(edition=2, covariates=e.GROUPS, **policy)
            record_folder(golden, new_scratch(), table, *messy_events(name, table))
    for allocation in story.DESIGNS:
        if not (golden := release / f"run-story-{allocation}").exists():
            table = story.definition(allocation)
            record_folder(golden, new_scratch(), table, *story.events_of(table))
        if not (golden := release / f"worker-{allocation}").exists():
            table = story.definition(allocation, name=f"golden-{format}-{method}-{allocation}")
            with Site(broker, new_scratch(), **table) as site:
                record_worker(golden, site, table, redis_url)
    for trial in sorted(HERE.glob("format-*/*/trial.toml")):
        is_readable = int(trial.parts[-3].split("-")[1]) <= format
        if is_readable and not trial.with_name("figures.json.gz").exists():
            record_figures(trial.parent, new_scratch(), broker)
    record_lists(release, new_scratch, broker)


def main():
    os.environ["STREAM_ALLOC_SECRET"] = e.SECRET
    with tempfile.TemporaryDirectory() as temporary:

        def new_scratch():
            return Path(tempfile.mkdtemp(dir=temporary))

        check_whose_code_runs(new_scratch())
        with KafkaServer(new_scratch()) as kafka, RedisServer(new_scratch()) as store:
            record_missing(new_scratch, kafka.address, store.url)


if __name__ == "__main__":
    main()
