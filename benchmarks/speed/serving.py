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
from typing import NamedTuple

import uvloop
from aiohttp import web

from benchmarks.speed.workload import ARRIVAL, TRIAL
from deploy.local.ports import free_port
from tests.compatibility.release import RELEASES, unpack_release
from tests.http.load import Load
from tests.http.servers import TOKENS, WITH_TOKENS, Server
from tests.support.site import FRESH_COMMAND, Site, Worker

ROUNDS, WARM_UP_SECONDS, SECONDS = 7, 1, 4
KNOWN_SUBJECTS = 50_000  # more than a folder caches
CONTEXT = b'{"context":{"targetingKey":"%s","age":%d,"sex":"%s","email":"ann@example.org"}}'
EARLIER = RELEASES[2]


class Contender(NamedTuple):
    """A server: "bare", "state" or "gateway". With `is_earlier`, it runs the last release."""

    kind: str
    edition: int = 2
    is_earlier: bool = False

    def __str__(self):
        edition = f", edition {self.edition}" if self.kind == "state" else ""
        return self.kind + edition + (f", {EARLIER}" if self.is_earlier else "")


class Comparison(NamedTuple):
    """The least that one server's rate should be, as a multiple of another's."""

    ours: Contender
    theirs: Contender
    reach: float | None = None
    aim: float | None = None


BARE, STATE, GATEWAY = map(Contender, ("bare", "state", "gateway"))


def serving(servers, report, subjects):
    """Arrivals of new subjects."""
    comparisons = [
        Comparison(STATE, BARE, 0.4, 0.7),
        Comparison(STATE._replace(edition=1), BARE, 0.4, 0.7),
        Comparison(GATEWAY, BARE),
        Comparison(STATE, STATE._replace(is_earlier=True), 1, 1.3),
        Comparison(GATEWAY, GATEWAY._replace(is_earlier=True), 1.5, 2.5),
    ]
    compare(servers, report, "requests", arrivals, comparisons)


def flags(servers, report, subjects):
    """Evaluations of a flag for subjects who are enrolled already."""
    load = partial(evaluations, min(subjects, KNOWN_SUBJECTS))
    comparisons = [Comparison(each, BARE, 0.5) for each in (STATE, GATEWAY)]
    compare(servers, report, "evaluations", load, comparisons)


def compare(servers, report, what, new_load, comparisons):
    """The contenders take turns, so that a slow spell of the machine falls on all of them."""
    runs = {contender: [] for each in comparisons for contender in (each.theirs, each.ours)}
    for number in range(ROUNDS):
        for contender, found in runs.items():
            folder = servers.folder / f"{what} {contender} {number}"
            found.append(measure(servers, contender, folder, new_load))
    rates, costs = {}, {}
    for contender, found in runs.items():
        rates[contender], p99, costs[contender] = map(median, zip(*found, strict=True))
        each = ", ".join(f"{run[0]:,.0f}" for run in found)
        figures = f"{rates[contender]:,.0f} a second (of {each}), p99 {p99:.1f} ms"
        report.figure(f"{what}, {contender}", f"{figures}, {costs[contender]:.0f} µs of CPU each")
    for ours, theirs, reach, aim in comparisons:
        ratio = rates[ours] / rates[theirs]
        verdicts = [
            f"{name} {bound:g}: {'met' if ratio >= bound else 'MISSED'}"
            for name, bound in (("reach", reach), ("aim", aim))
            if bound
        ]
        verdicts.append(f"{costs[theirs] / costs[ours]:.2f}x for each second of the server's CPU")
        report.figure(
            f"{what} a second, {ours} / {theirs}", f"{ratio:.2f}x  ({'; '.join(verdicts)})"
        )


def measure(servers, contender, folder, new_load):
    folder.mkdir()
    port, log = free_port(), folder / "log"
    program = unpack_release(folder / EARLIER, 2) if contender.is_earlier else FRESH_COMMAND
    with Site(servers.kafka.address, folder, **TRIAL | {"edition": contender.edition}) as site:
        if contender.kind == "bare":
            server = Worker([port], log, {}, [sys.executable, "-m", __name__])
        else:
            place = ("--state", folder / "state")
            if contender.kind == "gateway":
                place = ("--broker", site.broker)
                site.start(program=program).ready()
            server = Server(
                log, site.file, *place, port=port, variables=WITH_TOKENS, program=program
            )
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
