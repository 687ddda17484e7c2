"""What a feed adds to the worker's CPU for a record, beside what the stages take for an event."""

import json
import random
import time
from datetime import UTC, datetime
from statistics import median

from confluent_kafka.admin import NewTopic

from benchmarks.speed.rig import Contender
from benchmarks.speed.streaming import start_up, steady
from benchmarks.speed.workload import ARRIVAL, PARTITIONS, batches
from tests.support.site import Site

REVENUE = {"range": [0, 500], "combine": "sum", "deadline": 2, "missing": 0}
FIELDS = {"subject": "customer.id", "value": "total", "id": "number", "time": "created_at"}
_TURNS = 3


def feeds(servers, report, subjects):
    """Each subject comes with one order, which is its own or else a stranger's.

    A feed has a cost for each subject who enrols, which shows even while its topic is empty. Its
    cost for a record is all that it adds to that, beside the same events sent straight to us.
    """
    subjects //= 2
    idle, turns = start_up(servers, "rocksdb"), []
    for _ in range(_TURNS):
        costs = {"plain": steady(servers, "rocksdb", batches(subjects)).cpu_per_event}
        direct = _run(servers, subjects, "subject", "none")
        costs["orders"] = direct.beyond(idle).cpu_per_event
        for whose in ("stranger", "subject"):
            empty, fed = (_run(servers, subjects, whose, each) for each in ("empty", "full"))
            costs[whose] = 1e6 * (fed.cpu - empty.cpu) / subjects
        costs["enrolment"] = 1e6 * (empty.cpu - direct.cpu) / subjects
        turns.append(costs)
    cost = {name: median(each[name] for each in turns) for name in turns[0]}
    report.figure("CPU, the stages, plain events", f"{cost['plain']:.1f} µs an event")
    report.figure("CPU, the stages, with orders", f"{cost['orders']:.1f} µs an event")
    report.figure("CPU, a feed, knowing who is enrolled", f"{cost['enrolment']:.1f} µs a subject")
    for whose in ("subject", "stranger"):
        report.figure(f"CPU, a feed, a {whose}'s order", f"{cost[whose]:.1f} µs a record")
        report.ratio("  to the stages, plain events", cost[whose] / cost["plain"], 1)
        both = cost[whose] + cost["enrolment"]
        report.ratio("  with its enrolment, to the stages with orders", both / cost["orders"], 1)


def _run(servers, subjects, whose, topic):
    """`topic` says what the feed reads. Unless that is "full", a subject's order comes straight."""
    with Site(servers.kafka.address, servers.folder) as shop:
        [creation] = shop.admin.create_topics([NewTopic(shop.topic("orders"), PARTITIONS)]).values()
        creation.result(30)
        feed = {"topic": shop.topic("orders"), "type": "outcome", "fields": FIELDS}
        wiring = {} if topic == "none" else {"feeds": [feed]}
        with Contender(servers, "rocksdb", outcome=REVENUE, **wiring) as contender:
            rng = random.Random(0)
            ids = [f"{rng.getrandbits(64):016x}" for _ in range(subjects)]
            for id in ids:
                contender.produce(
                    "arrivals", ARRIVAL % (id.encode(), rng.randrange(18, 90), b"male")
                )
            contender.flush()
            for number, id in enumerate(ids):
                order = _order(number, id if whose == "subject" else id[::-1], rng)
                if topic == "full":
                    shop.produce("orders", order)
                elif whose == "subject":
                    contender.produce("outcomes", _outcome(order))
            shop.flush()
            contender.flush()
            orders = subjects if topic == "full" else 0
            cost = contender.drain(lambda worker: _is_done(contender, worker, orders))
            cost.events = 2 * subjects if whose == "subject" else subjects
            return cost


def _order(number, customer, rng):
    return {
        "number": number,
        "customer": {"id": customer, "country": "FR"},
        "lines": [{"sku": f"sku-{rng.randrange(999)}", "quantity": 1}],
        "total": rng.randrange(100, 9900) / 100,
        "status": "paid",
        "created_at": datetime.now(UTC).isoformat(),
    }


def _outcome(order):
    """Write the event that a producer would have sent, if it had been changed."""
    event = {"subject": order["customer"]["id"], "value": order["total"], "id": order["number"]}
    return json.dumps(event | {"type": "outcome", "time": order["created_at"]})


def _is_done(contender, worker, orders):
    time.sleep(0.5)  # each look costs the worker some CPU
    if contender.experiment.feeds:
        lines = worker.page("/metrics")[1].splitlines()
        counts = (each.split()[-1] for each in lines if each.startswith("stream_alloc_feed_rec"))
        if sum(map(float, counts)) < orders:
            return False
    contender.caught_up(1800)
    return True
