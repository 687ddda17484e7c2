"""`[[feeds]]` on real Kafka, from topics that confluent-kafka writes."""

import csv
import io
import json
import random
import time
from collections import Counter
from datetime import date

from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic
from prometheus_client.parser import text_string_to_metric_families

from stream_alloc.kafka.topics import SETTINGS
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import eventually, patched

REVENUE = {"name": "revenue", "range": [0, 10_000], "combine": "sum", "missing": 0}
ORDERS = {"subject": "customer.id", "value": "total", "id": "number"}
# It is killed once it has sent some events, and before it can commit its place.
DIES_AFTER_SENDING = patched(
    "import os",
    "from stream_alloc.worker.feeds import place",
    "commit = place.FeedPlace.commit",
    "async def die(self, if_due=False): os.kill(os.getpid(), 9) if if_due else await commit(self)",
    "place.FeedPlace.commit = die",
)


def create(shop, *suffixes):
    topics = [NewTopic(shop.topic(suffix), 3) for suffix in suffixes]
    for creation in shop.admin.create_topics(topics).values():
        creation.result(30)


def feed(shop, suffix, fields, type="outcome", **more):
    return {"topic": shop.topic(suffix), "type": type, "fields": fields, **more}


def order(number, customer, total, status="paid"):
    return {"number": number, "customer": {"id": customer}, "total": total, "status": status}


def metric(worker, name, topic, **labels):
    families = text_string_to_metric_families(worker.page("/metrics")[1])
    wanted = (labels | {"topic": topic}).items()
    samples = (each for family in families for each in family.samples)
    found = [
        s for s in samples if s.name == f"stream_alloc_feed_{name}" and wanted <= s.labels.items()
    ]
    return sum(each.value for each in found) if found else None


def exported(site, column="outcome"):
    site.caught_up()
    rows = csv.DictReader(io.StringIO(site.command("export").stdout))
    return {row["subject"]: row[column] for row in rows}


def everything_in(site):
    records = (each for suffix in SETTINGS for each in site.all_records(suffix))
    return b"\n".join((each.key() or b"") + each.value() for each in records)


def test_two_experiments_count_one_topic_of_orders_exactly_through_kills(new_site):
    shop, rng = new_site(), random.Random(0)
    create(shop, "orders")
    by_number = feed(shop, "orders", ORDERS, name="revenue", where={"status": "paid"})
    by_place = by_number | {"fields": {"subject": "$key", "value": "total"}}
    sites = [new_site(edition=2, outcome=REVENUE, feeds=[each]) for each in (by_number, by_place)]
    customers = [f"customer-{n:03}" for n in range(120)]
    enrolled = [customers[:50], customers[30:80]]
    for site, subjects in zip(sites, enrolled, strict=True):
        site.create_topics("--partitions", 2).send(*map(e.arrival, subjects))

    def sell(numbers):
        for number in numbers:
            customer, status = rng.choice(customers), rng.choice(["paid", "paid", "declined"])
            shop.produce(
                "orders", order(number, customer, rng.randrange(1, 99), status), key=customer
            )
        shop.flush()

    def sent(site):
        return {
            (each.key(), json.loads(each.value())["id"]) for each in site.all_records("outcomes")
        }

    sell(range(1500))
    for worker in [
        site.start(site.rocksdb(site.name), program=DIES_AFTER_SENDING) for site in sites
    ]:
        assert worker.exit_code() == -9
    assert all(map(sent, sites))
    workers = [site.start(site.rocksdb(site.name)) for site in sites]
    for number in range(1500, 3000, 50):
        sell(range(number, number + 50))
    for site, worker in zip(sites, workers, strict=True):
        eventually(lambda site=site: len(sent(site)) > 450, "the feed to carry on")
        sell(range(number := number + 50, number + 50))
        worker.kill()
    for site in sites:
        site.start(site.rocksdb(site.name))

    orders = [json.loads(each.value()) for each in shop.all_records("orders")]
    for site, subjects in zip(sites, enrolled, strict=True):
        paid = [o for o in orders if o["status"] == "paid" and o["customer"]["id"] in subjects]
        eventually(lambda site=site, paid=paid: len(sent(site)) >= len(paid), "every order")
        sums = Counter()
        for each in paid:
            sums[each["customer"]["id"]] += each["total"]
        assert {subject: float(total) for subject, total in exported(site).items()} == sums
        assert len(site.all_records("outcomes")) > len(paid)  # so some were sent twice
        assert not site.all_records("rejected")
        written = everything_in(site)
        assert [each for each in customers if each.encode() in written] == subjects


def test_feeds_of_visits_and_orders_in_a_backlog_beside_three_that_go_wrong(new_site):
    shop = new_site()
    create(shop, "visits", "orders", "logins")
    past = {"since": date(2020, 1, 1)}
    feeds = [
        feed(shop, "orders", ORDERS, **past),
        feed(shop, "visits", {"subject": "$key"}, "arrival", **past),
        feed(shop, "logins", {"subject": "device"}, name="crash"),
        feed(shop, "logins", {"subject": "device"}, where={"misspelt": True}),
        feed(shop, "refunds", ORDERS),
    ]
    crash = {"combine": "max", "missing": 0}
    design = {"outcome": REVENUE, "outcomes": {"crash": crash}, "covariates": e.GROUPS}
    site = new_site(edition=2, feeds=feeds, **design).create_topics("--partitions", 2)

    def write(suffix, body, **options):
        """Return the record's place."""
        written, value = [], json.dumps(body) if isinstance(body, dict) else body
        options["on_delivery"] = lambda error, record: written.append(record)
        shop.producer.produce(shop.topic(suffix), value, **options)
        shop.flush()
        time.sleep(0.002)  # so that the next has a later timestamp
        return written[0].topic(), written[0].partition(), written[0].offset()

    # Each buys before arriving and after, and no worker has run yet.
    write("orders", order(1, "direct", 1000))
    write("orders", order(2, "visitor", 1000))
    site.send(e.arrival("direct", group="x"))
    write("visits", {"group": "y"}, key="visitor", partition=2)
    write("orders", order(3, "direct", 1))
    write("orders", order(4, "visitor", 2))
    write("visits", {"group": "y"}, key="visitor", partition=0)
    faulty = [
        write("orders", "stranger-2 is no JSON", partition=1),
        write("orders", order(6, "direct", "lots"), partition=2),
        write("visits", {"group": "tv"}, key="stranger-1"),
    ]
    write("orders", order(5, "stranger-1", 1000))
    till = Producer(shop.client | {"transactional.id": shop.name})
    till.init_transactions(30)
    for total, end in [(1000, till.abort_transaction), (10, till.commit_transaction), (20, None)]:
        till.begin_transaction()
        till.produce(shop.topic("orders"), json.dumps(order(total, "direct", total)), partition=0)
        till.flush(30)
        if end:
            end(30)
    for number in range(60):
        shop.produce("logins", {"device": f"stranger-{number}"})
    shop.flush()

    worker = site.start()
    orders, refunds = shop.topic("orders"), shop.topic("refunds")
    eventually(lambda: metric(worker, "records_total", orders, fate="sent") == 3)
    till.commit_transaction(30)
    eventually(lambda: metric(worker, "records_total", orders, fate="sent") == 4)
    eventually(lambda: metric(worker, "lag_records", orders) == 0)
    fates = ("too_early", "stranger", "rejected")
    assert [metric(worker, "records_total", orders, fate=each) for each in fates] == [2, 1, 2]
    assert (metric(worker, "up", orders), metric(worker, "up", refunds)) == (1, 0)
    assert worker.page("/readyz")[0] == 200 and worker.log.count(f"{refunds} does not exist") == 1
    assert refunds not in shop.admin.list_topics(timeout=30).topics

    create(shop, "refunds")
    write("refunds", order("r1", "direct", -5))
    eventually(lambda: metric(worker, "records_total", refunds, fate="sent"))
    assert exported(site) == {"direct": "26.0", "visitor": "2.0"}
    [warning] = e.of_type(said := site.events("rejected", at_least=4), "warning")
    assert (warning["kind"], warning["name"], warning["dropped"]) == (
        "unknown_subjects",
        "crash",
        60,
    )
    assert sorted(tuple(each["source"].values()) for each in e.of_type(said, "rejection")) == faulty
    eventually(lambda: "has skipped all 60 records: check its `where`" in worker.log)
    assert b"stranger" not in everything_in(site)
    assert json.loads(site.command("audit", "--json").stdout)["passed"]
    [caution] = json.loads(site.command("results", "--json").stdout)["cautions"]
    assert caution["kind"] == "unknown_subjects" and shop.topic("logins") in caution["message"]

    assert "give --broker" in invoke("check", site.file)
    shown = invoke("check", site.file, "--broker", site.broker)
    assert "Of the latest 9 records, 7 would be sent" in shown and "not 'lots'" in shown
    assert '"covariates":{"group":"y"}' in shown
