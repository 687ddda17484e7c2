"""`serve` for the tests: in a thread of this process, or as a process that can be killed."""

import asyncio
import json
import re
import threading
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple

import uvloop

from stream_alloc.cli.options import record_address
from stream_alloc.http.access import ROLES, Access, variable_of
from stream_alloc.http.assembly import Assembly
from stream_alloc.http.limits import Limits
from stream_alloc.http.server import ListenAddress, listening
from stream_alloc.record.address import RecordAddress
from stream_alloc.record.watching import ExperimentFiles, WatchedExperiment
from tests.support.events import SECRET
from tests.support.site import Worker, eventually

TOKENS = {role: f"the-{role}-token-for-tests" for role in ROLES}
WITH_TOKENS = {variable_of(role): token for role, token in TOKENS.items()}
PATIENT = Limits(answer_seconds=90)


class Answer(NamedTuple):
    status: int
    body: object
    headers: object


class Caller:
    """A path with no slash in front is a route of the experiment `name`."""

    url: str
    name = "trial"

    def connect(self):
        return closing(HTTPConnection(self.url.partition("//")[2], timeout=120))

    def call(self, method, path, body=None, role=None, **headers):
        path = path if path.startswith("/") else f"/v1/experiments/{self.name}/{path}"
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        headers |= {"Authorization": f"Bearer {TOKENS[role]}"} if role else {}
        body = json.dumps(body) if isinstance(body, dict | list) else body
        with self.connect() as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            text = response.read().decode()
        is_json = text and response.headers["Content-Type"] == "application/json"
        return Answer(response.status, json.loads(text) if is_json else text, response.headers)

    def get(self, path, role=None, **headers):
        return self.call("GET", path, None, role, **headers)

    def post(self, path, body, role=None, **headers):
        return self.call("POST", path, body, role, **headers)

    def ready(self):
        eventually(lambda: self.get("/readyz").status == 200, "the server to be ready")
        return self


def in_folder(experiment, state):
    return RecordAddress(experiment, "", state, SECRET)


def on_kafka(site, secret=None, address=None):
    return RecordAddress(site.experiment, address or site.broker, None, secret)


def serving(*sources, **options):
    """Serve these records. The caller's `jobs` run the experiments, in order."""
    files, addresses = ExperimentFiles([]), {each.experiment.name: each for each in sources}
    for name, each in addresses.items():
        files.experiments[name] = WatchedExperiment(Path(f"{name}.toml"), each.experiment)

    def jobs(assembly):
        return map(assembly.run_experiment, files.experiments.values())

    return _in_a_thread(files, lambda experiment: addresses[experiment.name], jobs, **options)


def serving_files(*paths, state=None, broker="", **options):
    """Serve files or folders as the command does, with the secrets of the environment."""
    locate = partial(record_address, broker=broker, state=state, is_shared=True)
    return _in_a_thread(ExperimentFiles(paths), locate, lambda each: [each.run()], **options)


@contextmanager
def _in_a_thread(files, locate, jobs, tokens=(), limits=PATIENT, blind=False):
    caller, began, loop = Caller(), threading.Event(), uvloop.new_event_loop()
    caller.name, stop = next(iter(files.experiments), None), asyncio.Event()

    async def run():
        with ExitStack() as stack:
            stack.callback(began.set)
            assembly = Assembly(
                files, locate, Access("127.0.0.1", dict(tokens)), limits, blind=blind
            )
            app, caller.jobs = assembly.app, list(map(asyncio.create_task, jobs(assembly)))
            while not app.experiments.are_tried and not any(each.done() for each in caller.jobs):
                await asyncio.sleep(0.002)
            async with listening(app, ListenAddress("127.0.0.1", 0), limits) as caller.url:
                began.set()
                await stop.wait()
            for job in caller.jobs:
                job.cancel()
            await asyncio.gather(*caller.jobs, return_exceptions=True)

    thread = threading.Thread(target=loop.run_until_complete, args=[run()])
    thread.start()
    try:
        began.wait()
        yield caller
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
        loop.close()


class Server(Worker, Caller):
    """The real command. Use it with `with`."""

    def __init__(self, log, *arguments, port=0, variables=(), **options):
        super().__init__(["serve", *arguments, "--web-port", port], log, dict(variables), **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def url(self):
        return eventually(lambda: re.search(r"https?://127\.0\.0\.1:\d+", self.alive().log))[0]

    ready = Caller.ready
