"""The worker on a backlog: beside its peers, in hard cases, and at ten times the size."""

import shutil
from statistics import median

import redis

from benchmarks.speed.rig import EDITIONS, Contender, cpu_seconds, folder_bytes
from benchmarks.speed.workload import batches

STORES = ("rocksdb", "redis")


def start_up(servers, kind, edition=2):
    with Contender(servers, kind, edition=edition) as contender:
        return contender.fill(batches(200, size=200)).drain()


def steady(servers, kind, workload, edition=2, **changes):
    with Contender(servers, kind, edition=edition, **changes) as contender:
        return contender.fill(workload).drain().beyond(start_up(servers, kind, edition))


def reporter_cost(servers, workload):
    with Contender(servers, "rocksdb", edition=2) as contender:
        return contender.fill(workload).report()


def describe(cost):
    return f"{cost.cpu_per_event:.1f} µs an event, {cost.rate:,.0f} events/s"


def throughput(servers, report, subjects):
    costs = {}
    for kind in ("bare", "faust", "quix"):
        # Faust is slow enough to measure on a tenth.
        costs[kind] = steady(servers, kind, batches(subjects // (10 if kind == "faust" else 1)))
        report.figure(f"CPU, {kind}", describe(costs[kind]))
    for store in STORES:
        # The editions take turns, so that a slow spell of the machine falls on both.
        runs = [
            [steady(servers, store, batches(subjects), edition=each) for each in EDITIONS]
            for _ in range(3)
        ]
        first, costs[store] = (
            sorted(found, key=lambda cost: cost.cpu_per_event)[1]
            for found in zip(*runs, strict=True)
        )
        report.figure(f"CPU, {store}, edition 1", describe(first))
        report.figure(f"CPU, {store}, edition 2", describe(costs[store]))
        ratio = costs[store].cpu_per_event / first.cpu_per_event
        report.ratio(f"worker CPU, {store}, edition 2 / edition 1", ratio, 1.25)
        for peer, reach, aim in [("bare", 5, 2), ("faust", 1 / 8, 1 / 20), ("quix", 2, 1)]:
            ratio = costs[store].cpu_per_event / costs[peer].cpu_per_event
            report.ratio(f"worker CPU, {store} / {peer}", ratio, reach, aim)
    reporter = reporter_cost(servers, batches(subjects))
    reporter = reporter.beyond(reporter_cost(servers, batches(200, size=200)))
    report.figure("CPU, the reporter", f"{reporter.cpu_per_event:.1f} µs an event")
    ratio = reporter.cpu_per_event / costs["rocksdb"].cpu_per_event
    report.ratio("reporter CPU / worker CPU, rocksdb", ratio, None, 0.5)


def hard_cases(servers, report, subjects):
    one_bin = {"covariates": {}, "ignored_fields": ["covariates.age", "covariates.sex"]}
    for label, changes in [("one hot bin", one_bin), ("  with unread fields", {"covariates": {}})]:
        report.figure(label, describe(steady(servers, "rocksdb", batches(subjects), **changes)))
    for label, deadline in [("2 open batches", 2), ("1,000 open batches", 1000)]:
        # One outcome of each batch never comes, so batches stay open until they are due.
        workload = batches(subjects, size=subjects // 2000, lose_one=True)
        changes = one_bin | {"outcome": {"deadline": deadline}}
        report.figure(
            f"{label}, of 2,000", describe(steady(servers, "rocksdb", workload, **changes))
        )


def scale(servers, report, subjects):
    for store in STORES:
        idle = start_up(servers, store)
        small, large = (_grow(servers, report, store, n, idle) for n in (subjects, 10 * subjects))
        for name in small:
            report.ratio(
                f"{name}, worker on {store}, 10x the subjects", large[name] / small[name], 1.25
            )


def empty_disk(servers, report, subjects):
    """Time a worker that has lost its disk, until it has served one more small batch."""
    with Contender(servers, "rocksdb") as contender:
        contender.options = "--snapshots", servers.folder / "snapshots"
        cost = contender.fill(batches(10 * subjects)).drain()
        report.figure(f"{10 * subjects:,} subjects, with --snapshots", describe(cost))
        seconds = []
        for seed, label in enumerate(["from the snapshot", "from the log"], 1):
            shutil.rmtree(servers.folder / contender.name)
            seconds.append(contender.fill(batches(200, size=200, seed=seed)).drain().seconds)
            report.figure(f"  serves again {label}", f"{seconds[-1]:.1f} s")
            contender.options = ()
    report.ratio("from the snapshot / from the log", seconds[0] / seconds[1], 1 / 5, 1 / 20)


def _grow(servers, report, store, subjects, idle):
    client = redis.Redis.from_url(servers.redis.url)
    client.flushall()
    with Contender(servers, store) as contender:
        contender.fill(batches(subjects))
        redis_cpu = cpu_seconds(servers.redis.pid)
        cost = contender.drain().beyond(idle)
        redis_cpu = 1e6 * (cpu_seconds(servers.redis.pid) - redis_cpu) / cost.events
        label = f"{store}, {subjects:,} subjects"
        report.figure(label, f"{describe(cost)}, peak {cost.peak_bytes / 1e6:.0f} MB")

        data = servers.kafka.directory / "data"
        sizes = {
            topic: folder_bytes(*data.glob(f"{contender.topic(topic)}-*"))
            for topic in ("arrivals", "outcomes", "by-subject", "by-bin", "assignments")
        }
        if store == "redis":
            report.figure("  Redis's own CPU", f"{redis_cpu:.1f} µs an event")
            sizes["store"] = client.info("memory")["used_memory"]
        else:
            sizes["store"] = folder_bytes(servers.folder / contender.name)
        report.figure(
            "  bytes a subject", ", ".join(f"{k} {v / subjects:.0f}" for k, v in sizes.items())
        )

        restarts = [
            contender.fill(batches(20_000, seed=seed)).drain().seconds for seed in (1, 2, 3)
        ]
        report.figure("  restart and 40,000 events", f"{median(restarts):.2f} s, the median of 3")
        client.flushall()
        shutil.rmtree(servers.folder / contender.name, ignore_errors=True)
        rebuild = contender.drain(lambda worker: worker.log.count("from its log: 100%") == 2)
        report.figure("  rebuild from the log", f"{rebuild.seconds:.1f} s")
    return {
        "peak memory": cost.peak_bytes,
        "time per event": 1 / cost.rate,
        "CPU per event": cost.cpu_per_event,
        "restart": median(restarts),
    }
