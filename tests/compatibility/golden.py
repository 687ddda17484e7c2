"""Reads golden files, and puts what they hold back where a release left it."""

import csv
import gzip
import io
import json
import tarfile

import msgspec
import redis
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

from tests.support.cli import invoke
from tests.support.site import eventually

PARTITIONS = 2
_INPUTS = ("arrivals", "outcomes", "control")
_PARTITIONED = ("arrivals", "outcomes", "by-subject", "by-bin", "assignments")
_COMPACTED = ("status", "results")
_STAMPING = "message.timestamp.type"
_FOR_EVER = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}


def unpack(archive, folder):
    with tarfile.open(archive) as tar:
        tar.extractall(folder, filter="data")


def load(path):
    """The content of a `.json.gz` or a `.msgpack.gz`."""
    decode = json.loads if ".json" in path.suffixes else msgspec.msgpack.decode
    return decode(gzip.decompress(path.read_bytes()))


def figures_of(trial, *source):
    """What `results --json` gives for each season, and the rows of `export`."""

    def results(*options):
        return json.loads(invoke("results", trial, *source, "--json", *options))

    latest = results()
    earlier = [results("--season", season) for season in range(1, latest["season"])]
    rows = list(csv.DictReader(io.StringIO(invoke("export", trial, *source))))
    return {"results": [*earlier, latest], "export": rows}


def resume(golden, state, events):
    """The lines that `run` prints for more events, which are given as JSON Lines."""
    file = state.with_name(f"{state.name}.jsonl")
    file.write_text(events, encoding="utf-8")
    return invoke("run", golden / "trial.toml", file, "--state", state)


def restore_topics(site, golden):
    """The inputs keep their old timestamps, so the broker starts stamping only afterwards."""
    topics = load(golden / "topics.msgpack.gz")
    new = []
    for topic in topics:
        settings = {"cleanup.policy": "compact"} if topic in _COMPACTED else _FOR_EVER
        partitions = PARTITIONS if topic in _PARTITIONED else 1
        new.append(
            NewTopic(site.topic(topic), partitions, config=settings | {_STAMPING: "CreateTime"})
        )
    for creation in site.admin.create_topics(new).values():
        creation.result(30)
    for topic, records in topics.items():
        for partition, timestamp, key, value in records:
            site.produce(topic, value, key=key, partition=partition, timestamp=timestamp)
    site.flush()
    change = [ConfigEntry(_STAMPING, "LogAppendTime", incremental_operation=AlterConfigOpType.SET)]
    inputs = [ConfigResource("topic", site.topic(t), incremental_configs=change) for t in _INPUTS]
    for alteration in site.admin.incremental_alter_configs(inputs).values():
        alteration.result(30)
    eventually(lambda: all(site.settings(t)[_STAMPING] == "LogAppendTime" for t in _INPUTS))


def restore_redis(url, golden):
    with redis.Redis.from_url(url) as client:
        for key, rows in load(golden / "redis.msgpack.gz").items():
            client.delete(key)
            client.hset(key, mapping=rows)
