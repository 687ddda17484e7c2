"""64 clients enrol while processes are killed with SIGKILL, and no answer may change.

The full run is `python -m tests.http.kills [--edition 1] [--broker HOST:PORT]`.
"""

import argparse
import asyncio
import json
import random
import tempfile
from contextlib import ExitStack
from pathlib import Path

import uvloop

from deploy.local.ports import free_port
from tests.http.load import Load
from tests.http.servers import Server
from tests.support import events as e
from tests.support.site import Site, command, write_experiment

CLIENTS = 64
DESIGN = {"covariates": e.GROUPS, "outcome": {"deadline": 3}}


class Witness:
    """Keeps every answer. One request in four is for a subject who has come before."""

    def __init__(self, name, seed):
        self.given, self.changed, self.answers = {}, [], 0
        self.path, self._rng = f"/v1/experiments/{name}/arrivals", random.Random(seed)

    def arrival(self, number):
        subject = max(0, number - self._rng.randrange(500)) if number % 4 == 3 else number
        return self._body(subject)

    def note(self, _, body):
        self.answers += 1
        answer = json.loads(body)
        if self.given.setdefault(answer["subject"], answer) != answer:
            self.changed.append((self.given[answer["subject"]], answer))

    async def ask_again(self, port):
        """For everyone, last first: only the record can give the same treatments in that order."""
        subjects = sorted(map(int, self.given), reverse=True)

        def body(number):
            load.is_stopping = number + 1 >= len(subjects)
            return self._body(subjects[number])

        await (load := Load(port, self.path, body, self.note)).run(CLIENTS)

    def _body(self, subject):
        return json.dumps(e.arrival(subject, group="xyz"[subject % 3])).encode()


async def storm(witness, port, kills, kill, seed):
    """`kill` ends a process and starts another. Each kill comes while requests are answered."""
    rng, load = random.Random(seed), Load(port, witness.path, witness.arrival, witness.note)
    running = asyncio.create_task(load.run(CLIENTS))
    async with asyncio.timeout(240 * (kills + 1)):
        for number in range(kills + 1):
            wanted = witness.answers + rng.randint(CLIENTS + 1, 1000)
            while witness.answers < wanted:
                await asyncio.sleep(0.002)
            await asyncio.sleep(rng.uniform(0, 0.02))
            if number < kills:
                await asyncio.to_thread(kill, number)
        load.is_stopping = True
        await running
        await witness.ask_again(port)
    assert load.statuses.keys() <= {200, 503}, load.statuses


def verdict(witness, audit):
    assert not witness.changed, witness.changed[:5]
    assert audit.returncode == 0, audit.stdout + audit.stderr
    assert json.loads(audit.stdout)["matched"]["assignment"] == len(witness.given)
    return f"{len(witness.given):,} subjects and {witness.answers:,} answers: none changed"


def kill_the_server(folder, edition, kills, seed=0):
    file = write_experiment(
        folder / "trial.toml", edition=edition, batches={"every": "1s"}, **DESIGN
    )
    port, state, witness = free_port(), ("--state", folder / "state"), Witness("trial", seed)
    with ExitStack() as stack:
        servers = []

        def kill(_):
            for server in servers[-1:]:
                server.alive().kill()
            servers.append(stack.enter_context(Server(folder / "log", file, *state, port=port)))

        kill(None)
        uvloop.run(storm(witness, port, kills, kill, seed))
        servers[-1].stop()
    return verdict(witness, command("audit", file, *state, "--json"))


def kill_the_worker(site, kills, seed=0):
    """Every fifth time, from the second, the gateway is killed too."""
    port, witness, running = free_port(), Witness(site.name, seed), {}

    def start(*names):
        for name in names:
            if name in running:
                running[name].alive().kill()
            if name == "worker":
                running[name] = site.start(site.rocksdb(), "--session-timeout", 3)
            else:
                words = (site.folder / "gateway.log", site.file, "--broker", site.broker)
                site.workers.append(Server(*words, port=port))
                running[name] = site.workers[-1]

    def kill(number):
        site.send(e.boundary(number))
        start("worker")
        if number % 5 == 1:
            start("gateway")

    start("worker", "gateway")
    uvloop.run(storm(witness, port, kills, kill, seed))
    site.caught_up()
    running["gateway"].stop()
    return verdict(witness, site.command("audit", "--json"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--edition", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--broker", help="kill a worker behind a gateway, on this Kafka")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        if given.broker:
            with Site(given.broker, Path(temporary), edition=given.edition, **DESIGN) as site:
                found = kill_the_worker(site, given.kills, given.seed)
        else:
            found = kill_the_server(Path(temporary), given.edition, given.kills, given.seed)
    print(f"{given.kills} kills, {found}, and the audit passed.")
