"""What any release stored must open, and replay to the same outputs."""

import gzip
import json
import tarfile
import tomllib
from contextlib import closing
from pathlib import Path

import msgspec
import pytest
import redis
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

from stream_alloc import Experiment
from stream_alloc.engine.manifest import Manifest
from stream_alloc.errors import Refusal
from stream_alloc.kafka.topics import INPUTS, PARTITIONED, SETTINGS
from stream_alloc.log.audit import audit
from stream_alloc.log.journal import Journal
from tests.support.events import SECRET, arrival, boundary

HERE = Path(__file__).parent


def each_golden(pattern):
    folders = sorted(HERE.glob(f"format-*/{pattern}"))
    return pytest.mark.parametrize("golden", folders, ids=lambda path: str(path.relative_to(HERE)))


def unpack(archive, folder):
    with tarfile.open(archive) as tar:
        tar.extractall(folder, filter="data")


def load(path):
    return msgspec.msgpack.decode(gzip.decompress(path.read_bytes()))


def test_the_first_release_is_on_record():
    assert (HERE / "format-1-method-1" / "worker").is_dir()


def test_a_later_version_is_refused():
    with pytest.raises(Refusal, match=r"format version 99 .* upgrade"):
        Manifest.decode(b'{"format": 99, "method": 1}', "the log")


@each_golden("run-*")
def test_a_state_folder_resumes(golden, tmp_path):
    unpack(golden / "state.tar.gz", tmp_path)
    events, expected = json.loads(gzip.decompress((golden / "resumed.json.gz").read_bytes()))
    printed = []
    with closing(Journal(tmp_path, Experiment.load(golden / "trial.toml"), SECRET)) as journal:
        journal.handle(events.encode().splitlines(), printed.append)
        findings = audit(journal)
    assert printed[0].decode().splitlines() == expected.splitlines()
    assert not findings.differences and findings.matched["assignment"] > 1200


@each_golden("worker")
@pytest.mark.parametrize("store", ["rocksdb", "redis"])
def test_a_worker_resumes(golden, store, new_site, redis_url):
    site = new_site(**tomllib.loads((golden / "trial.toml").read_text()))
    restore_topics(site, load(golden / "topics.msgpack.gz"))
    if store == "rocksdb":
        unpack(golden / "rocksdb.tar.gz", site.folder / "store")
    else:
        with redis.Redis.from_url(redis_url) as client:
            for key, rows in load(golden / "redis.msgpack.gz").items():
                client.delete(key)
                client.hset(key, mapping=rows)
    given, published = site.events("assignments"), len(site.all_records("assignments"))

    site.send(*(arrival(each["subject"], group="x") for each in given), arrival("new", group="x"))
    site.send(boundary("after the upgrade"))
    worker = site.start(site.rocksdb() if store == "rocksdb" else redis_url)
    site.events("assignments", len(given) + 1)
    site.caught_up()
    worker.stop()
    # With no progress on the broker it repeats what follows its checkpoint, and nothing before.
    assert published < len(site.all_records("assignments")) - len(given) - 1 < 2 * published
    assert len(site.events("assignments")) == len(given) + 1
    assert site.command("audit").returncode == 0


def restore_topics(site, topics):
    """The inputs keep their old timestamps, so the broker starts stamping only afterwards."""
    stamping = "message.timestamp.type"
    new = [
        NewTopic(
            site.topic(t),
            2 if t in PARTITIONED else 1,
            config=SETTINGS[t] | {stamping: "CreateTime"},
        )
        for t in topics
    ]
    for creation in site.admin.create_topics(new).values():
        creation.result(30)
    for topic, records in topics.items():
        for partition, timestamp, key, value in records:
            site.produce(topic, value, key=key, partition=partition, timestamp=timestamp)
    site.flush()
    change = [ConfigEntry(stamping, "LogAppendTime", incremental_operation=AlterConfigOpType.SET)]
    inputs = [ConfigResource("topic", site.topic(t), incremental_configs=change) for t in INPUTS]
    for alteration in site.admin.incremental_alter_configs(inputs).values():
        alteration.result(30)
