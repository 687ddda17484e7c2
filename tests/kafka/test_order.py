"""Where control events fall among the others, and what the intake can take."""

import json
import random

from aiokafka import AIOKafkaProducer
from aiokafka.producer import message_accumulator
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy
from confluent_kafka import Producer

from tests.support import events as e
from tests.support.events import arrival, boundary, outcome, reasons, totals
from tests.support.model import Model, partition_chooser
from tests.support.site import TOPICS


def test_a_backlog_of_many_batches_gives_what_a_live_stream_would(new_site, redis_url):
    site = new_site(covariates=e.GROUPS).create_topics()
    events = [*e.messy_stream(4, 4000), boundary("end"), boundary("the very end")]
    # The last partition of each topic stays idle.
    choose = partition_chooser(events, random.Random(0), {"arrivals": 3, "outcomes": 3})
    for event in events:
        if topic := TOPICS.get(event["type"]):
            site.produce(topic, event, partition=choose(event, topic))
        else:
            site.send(event)
    site.send(e.restart("settled"))
    workers = [site.start(redis_url), site.start(redis_url)]

    model = Model(events, deadline=1)
    assert len(e.of_type(events, "withdraw")) > 10
    seasons = len(e.of_type(events, "restart")) + 2
    site.status_when(lambda statuses: [each["season"] for each in statuses] == [seasons] * 3)
    for worker in workers:
        worker.stop()
    model.check([each for t in ("assignments", "rejected", "status") for each in site.events(t)])


def test_a_withdrawal_applies_to_the_very_next_arrival(new_site):
    site = new_site()
    site.start().ready()
    for turn in range(20):
        gone = "abc"[turn % 3]
        site.produce("control", e.withdraw(f"w{turn}", gone))
        site.flush()
        site.send(*(arrival(f"{gone} {turn} {n}") for n in range(3)), e.reinstate(f"r{turn}", gone))
    given = site.events("assignments", 60)
    assert not [each for each in given if each["subject"].startswith(each["treatment"])]


def test_transactions_are_respected(new_site):
    site = new_site(outcome={"deadline": 0})
    site.start().ready()
    producer = Producer(site.client | {"transactional.id": site.name})
    producer.init_transactions(60)

    def begin(topic, event):
        producer.begin_transaction()
        producer.produce(site.topic(topic), json.dumps(event), partition=0)
        producer.flush(60)

    for topic, event in [("arrivals", arrival("aborted")), ("control", boundary("aborted"))]:
        begin(topic, event)
        producer.abort_transaction(60)
    begin("arrivals", arrival("s"))
    producer.commit_transaction(60)
    assert [(each["subject"], each["batch"]) for each in site.events("assignments", 1)] == [
        ("s", 1)
    ]

    begin("outcomes", outcome("s", 0))
    producer.abort_transaction(60)
    # Kafka acknowledges a commit just before its records can be read.
    begin("outcomes", outcome("s", 1))
    producer.commit_transaction(60)
    site.send(boundary("b"))
    [status] = site.status_when(bool)
    assert (status["batch"], totals([status])["counted"]) == (1, 1)
    assert {cell["mean"] for cell in status["treatments"].values()} == {1, None}
    assert not site.events("rejected")


def test_no_event_stops_a_partition(new_site):
    site = new_site().create_topics()
    junk = [
        b"\xff\xfe\x00",
        None,
        b"",
        b"[" * 60_000,
        b"x" * 900_000,
        b'{"subject": "s", "value": NaN, "covariates": 1}',
        b'{"subject": 1' + b"0" * 5000 + b', "value": 1e999}',
        b'{"subject": "\\ud800", "value": 1}',
        b'{"type": "greeting", "subject": "s", "value": 1}',
    ]
    for topic in ("arrivals", "outcomes", "control"):
        for body in junk:
            site.produce(
                topic, body, partition=0, key=b"\xff", headers=[("h", b"\xff"), ("n", None)]
            )
    # Whoever may enrol must not be able to close a batch.
    site.produce("arrivals", boundary("smuggled"), partition=0)
    site.produce("arrivals", b'\xef\xbb\xbf{"subject": "bom"}', partition=0)
    site.flush()
    codecs = ["gzip", "snappy", "lz4", "zstd"]
    for codec in codecs:
        producer = Producer(site.client | {"compression.type": codec})
        body = json.dumps({"subject": codec, "padding": "x" * 5000})
        producer.produce(site.topic("arrivals"), body, partition=0)
        assert producer.flush(60) == 0
    longest = ["💊" * 250 + f"{n:06}" for n in range(1500)]
    site.send(*map(arrival, longest), outcome("bom", 1), boundary("b"))

    worker = site.start()
    [status] = site.status_when(bool)
    assert status["batch"] == 1
    assert {each["subject"] for each in site.events("assignments", 1505)} == {
        "bom",
        *codecs,
        *longest,
    }
    rejections = site.events("rejected", 3 * len(junk) + 1)
    assert reasons(rejections) == ["invalid_event"] * (3 * len(junk) + 1)
    places = [(each["source"]["topic"], each["source"]["offset"]) for each in rejections]
    assert (site.topic("control"), 4) in places
    worker.stop()


class Latin1(str):
    def encode(self, *_):
        return super().encode("latin-1")


async def test_a_header_name_that_is_not_utf8_stops_nothing(new_site, monkeypatch):
    # Only aiokafka's pure Python writer can be talked into writing one.
    monkeypatch.setattr(
        message_accumulator, "DefaultRecordBatchBuilder", _DefaultRecordBatchBuilderPy
    )
    site = new_site().create_topics()

    async def send(producer, topic, *events):
        batch = producer.create_batch()
        for event in events:
            body = json.dumps(event | {"padding": "x" * 200}).encode()
            batch.append(timestamp=None, key=None, value=body, headers=[(Latin1("café"), b"1")])
        await (await producer.send_batch(batch, site.topic(topic), partition=0))

    site.send(*map(arrival, range(20)))
    codecs = [None, "gzip", "snappy", "lz4", "zstd"]
    for codec in codecs:
        async with AIOKafkaProducer(
            bootstrap_servers=site.broker, compression_type=codec
        ) as producer:
            await send(producer, "arrivals", arrival(f"{codec} 1"), arrival(f"{codec} 2"))
    async with AIOKafkaProducer(
        bootstrap_servers=site.broker, transactional_id=site.name
    ) as producer:
        for subject, end in [
            ("aborted", producer.abort_transaction),
            ("kept", producer.commit_transaction),
        ]:
            await producer.begin_transaction()
            await send(producer, "arrivals", arrival(subject))
            await end()
        async with producer.transaction():
            await send(producer, "control", boundary("b"))
    site.send(arrival("after"))

    site.start()
    batches = {each["subject"]: each["batch"] for each in site.events("assignments", 32)}
    before = [*map(str, range(20)), *(f"{codec} {n}" for codec in codecs for n in (1, 2)), "kept"]
    assert batches == dict.fromkeys(before, 1) | {"after": 2}
