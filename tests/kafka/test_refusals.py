"""A worker never carries on with a log or a store that is not its own."""

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewTopic

from stream_alloc.kafka.topics import SETTINGS
from tests.support.events import arrival, boundary
from tests.support.site import eventually, write_experiment


@pytest.fixture
def site(new_site):
    """An experiment that has run for a while, and whose worker has stopped."""
    site = new_site()
    worker = site.start(site.rocksdb(), "--partitions", 1)
    eventually(lambda: "the intake runs" in worker.alive().log)
    site.send(arrival(1), arrival(2), boundary("b"))
    site.status_when(bool)
    worker.stop()
    return site


def refusal(site, *arguments, store="store", **variables):
    worker = site.start(site.rocksdb(store), *arguments, **variables)
    assert worker.exit_code() == 2, worker.log
    assert "Traceback" not in worker.log
    return worker.log.splitlines()[-1]


def recreate(site, suffix):
    site.delete(suffix)
    topic = NewTopic(site.topic(suffix), 1, config=SETTINGS[suffix])
    site.admin.create_topics([topic])[topic.topic].result(30)


def test_a_changed_definition_secret_or_partition_count(site, new_site):
    assert "the log has 1 partitions, not 2" in refusal(site, "--partitions", 2)
    assert f"another experiment, '{site.name}'" in refusal(new_site())
    original = site.file.read_text()
    write_experiment(site.file, name=site.name, treatments=["a", "c", "b"])
    message = refusal(site, store="empty", STREAM_ALLOC_SECRET="hunter2")
    assert 'treatments was ["a", "b", "c"] and is now ["a", "c", "b"]' in message
    assert "the secret is not the one" in message and "hunter2" not in message
    site.file.write_text(original)
    site.grow("outcomes", 2)
    assert "outcomes began with 1 partitions and now has 2" in refusal(site)


def test_a_truncated_or_recreated_log(site):
    [cut] = site.admin.delete_records([TopicPartition(site.topic("by-bin"), 0, 1)]).values()
    cut.result(30)
    assert "by-bin partition 0 was truncated" in refusal(site)
    recreate(site, "by-bin")
    assert "by-bin partition 0 lacks this log's manifest" in refusal(site)
    site.delete("by-bin", "by-subject")
    assert "recreated" in refusal(site, store="empty")
    site.delete(*SETTINGS)
    assert "the store was built from log" in refusal(site)


@pytest.mark.parametrize("topic", ["arrivals", "control"])
def test_a_recreated_input_topic(site, topic):
    recreate(site, topic)
    # It grows past the old offsets, so only its content shows that it is another.
    site.send(*(arrival(n) if topic == "arrivals" else boundary(n) for n in range(10, 15)))
    assert f"{topic} partition 0 no longer holds the event" in refusal(site)


def test_inputs_may_expire_once_they_are_read_but_not_before(site):
    def expire_arrivals():
        [cut] = site.admin.delete_records([TopicPartition(site.topic("arrivals"), 0, -1)]).values()
        cut.result(30)

    expire_arrivals()
    # As after a week's silence, when the broker forgets a group's progress.
    groups = [site.topic(stage) for stage in ("intake", "registry", "allocator")]
    for deletion in site.admin.delete_consumer_groups(groups).values():
        deletion.result(30)
    site.send(arrival(3))
    worker = site.start(site.rocksdb())
    assert [each["batch"] for each in site.events("assignments", 3)] == [1, 1, 2]
    worker.stop()
    site.send(arrival(4))
    expire_arrivals()
    assert "offset 3 of" in refusal(site)


def test_a_control_topic_with_no_one_order(new_site):
    site = new_site()
    [created] = site.admin.create_topics([NewTopic(site.topic("control"), 3)]).values()
    created.result(30)
    assert "control has 3 partitions" in refusal(site)
