"""`serve` with 64 connections, beside a bare JSON handler on the same web server.

Run as a program with a port, this file is that handler.
"""

import asyncio
import json
import os
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median, quantiles

import uvloop
from aiohttp import web

from benchmarks.speed.workload import ARRIVAL, TRIAL
from deploy.local.ports import free_port
from tests.http.load import Load
from tests.http.servers import TOKENS, WITH_TOKENS, Server
from tests.support.site import Site, Worker

ROUNDS, WARM_UP_SECONDS, SECONDS = 3, 1, 4
KNOWN_SUBJECTS = 50_000  # more than a folder caches
CONTEXT = b'{"context":{"targetingKey":"%s","age":%d,"sex":"%s","email":"ann@example.org"}}'
KINDS = ("bare", "state, edition 2", "state, edition 1", "gateway")


def serving(servers, report, subjects):
    """Arrivals of new subjects."""
    bounds = {kind: {"reach": 0.4, "aim": 0.7} for kind in KINDS[1:3]}
    compare(servers, report, "requests", KINDS, arrivals, bounds)


def flags(servers, report, subjects):
    """Evaluations of a flag for subjects who are enrolled already."""
    kinds = ("bare", "state, edition 2", "gateway")
    load = partial(evaluations, min(subjects, KNOWN_SUBJECTS))
    compare(servers, report, "evaluations", kinds, load, {kind: {"reach": 0.5} for kind in kinds})


def compare(servers, report, what, kinds, new_load, bounds):
    """The contenders take turns, so that a slow spell of the machine falls on all of them."""
    runs = {kind: [] for kind in kinds}
    for number in range(ROUNDS):
        for kind, found in runs.items():
            found.append(
                measure(servers, kind, servers.folder / f"{what} {kind} {number}", new_load)
            )
    rates, costs = {}, {}
    for kind, found in runs.items():
        rates[kind], p99, costs[kind] = map(median, zip(*found, strict=True))
        each = ", ".join(f"{run[0]:,.0f}" for run in found)
        figures = f"{rates[kind]:,.0f} a second (of {each}), p99 {p99:.1f} ms"
        report.figure(f"{what}, {kind}", f"{figures}, {costs[kind]:.0f} µs of CPU each")
    for kind in kinds[1:]:
        ratio = rates[kind] / rates["bare"]
        own = bounds.get(kind, {})
        verdicts = [f"{n} {b:g}: {'met' if ratio >= b else 'MISSED'}" for n, b in own.items()]
        verdicts.append(f"{costs['bare'] / costs[kind]:.2f}x for each second of the server's CPU")
        report.figure(f"{what} a second, {kind} / bare", f"{ratio:.2f}x  ({'; '.join(verdicts)})")


def measure(servers, kind, folder, new_load):
    folder.mkdir()
    port, log, edition = free_port(), folder / "log", 1 if kind.endswith("1") else 2
    with Site(servers.kafka.address, folder, **TRIAL | {"edition": edition}) as site:
        if kind == "bare":
            server = Worker([port], log, {}, [sys.executable, "-m", __name__])
        else:
            place = (
                ("--broker", site.broker) if kind == "gateway" else ("--state", folder / "state")
            )
            if kind == "gateway":
                site.start().ready()
            server = Server(log, site.file, *place, port=port, variables=WITH_TOKENS)
        site.workers.append(server)
        return uvloop.run(_rate(new_load(port, site.name), server))


async def arrivals(port, name):
    """Every request is a new subject, with a random id, and carries a token."""

    def arrival(number):
        return ARRIVAL % _subject(number)

    return Load(port, f"/v1/experiments/{name}/arrivals", arrival, token=TOKENS["enrolment"])


async def evaluations(known, port, name):
    """Enrol so many subjects. Each then comes back only after all the others have."""

    def context(number):
        return CONTEXT % _subject(number % known)

    def stop_at_the_last(number, body):
        enrolling.is_stopping = enrolling.is_stopping or number >= known

    path = f"/ofrep/v1/evaluate/flags/{name}"
    enrolling = Load(port, path, context, stop_at_the_last, TOKENS["enrolment"])
    await asyncio.wait_for(enrolling.run(64), 600)
    return Load(port, path, context, token=TOKENS["enrolment"])


def _subject(number):
    id = b"%016x" % (number * 0x9E3779B97F4A7C15 % 2**64)
    return id, 18 + number % 71, (b"female", b"male")[number % 2]


async def _rate(preparing, server):
    load = await preparing
    running = asyncio.create_task(load.run(64))
    while not load.delays:
        await asyncio.sleep(0.05)
        server.alive()
    await asyncio.sleep(WARM_UP_SECONDS)
    first, began, cpu = len(load.delays), time.perf_counter(), _cpu_seconds(server)
    await asyncio.sleep(SECONDS)
    delays, seconds = load.delays[first:], time.perf_counter() - began
    cpu, load.is_stopping = _cpu_seconds(server) - cpu, True
    await running
    return len(delays) / seconds, 1000 * quantiles(delays, n=100)[98], 1e6 * cpu / len(delays)


def _cpu_seconds(server):
    fields = Path(f"/proc/{server.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def _bare_flag(request):
    subject = json.loads(await request.read())["context"]["targetingKey"]
    return web.json_response({"key": subject, "value": True, "variant": "a", "reason": "SPLIT"})


async def _bare(request):
    subject = json.loads(await request.read())["subject"]
    return web.json_response({"type": "assignment", "subject": subject, "treatment": "a"})


if __name__ == "__main__":
    app = web.Application()
    app.router.add_post("/v1/experiments/{name}/arrivals", _bare)
    app.router.add_post("/ofrep/v1/evaluate/flags/{name}", _bare_flag)
    options = {"host": "127.0.0.1", "port": int(sys.argv[1]), "access_log": None, "print": None}
    web.run_app(app, loop=uvloop.new_event_loop(), **options)
