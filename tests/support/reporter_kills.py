"""A harmful treatment on real Kafka, with the reporter killed at random moments.

For more seeds than the tests try: python -m tests.support.reporter_kills BROKER RUNS
"""

import os
import random
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support import events as e
from tests.support.reporting import published_results
from tests.support.site import Site, eventually, patched

CRASH = {"better": "lower", "missing": 0, "guardrail": "withdraw"}
DESIGN = {
    "edition": 2,
    "treatments": ["old", "new"],
    "covariates": e.GROUPS,
    "outcome": {"deadline": 0, "missing": 0},
    "outcomes": {"crash": CRASH},
    "stopping": {"subjects": 450},
}
# The worker's reporter starts again at once, and its child's id is written where we can find it.
_EAGER = """
import asyncio, os, pathlib
from stream_alloc.reporter import service
service._START_SECONDS = service._LONGEST_RETRY_SECONDS = 0.05
service._POLL_SECONDS = service._LONGEST_REST_SECONDS = 0.3
start = asyncio.create_subprocess_exec
async def noted(*words, **options):
    child = await start(*words, **options)
    pathlib.Path(os.environ["CHILD_ID"]).write_text(str(child.pid))
    return child
asyncio.create_subprocess_exec = noted"""


class KilledReporter:
    """Runs the experiment, and counts the kills."""

    def __init__(self, site, seed):
        self.site, self.rng, self.kills, self._subjects = site, random.Random(seed), 0, 0
        self._child_id = site.folder / "child"
        self.worker = site.start(program=patched(_EAGER), CHILD_ID=str(self._child_id)).ready()

    def run(self):
        site = self.site
        self._batch(1)
        self._batch(2)
        # The withdrawal has been sent, and the reporter may not yet have seen it take effect.
        eventually(lambda: any(b"rule:" in each.value() for each in site.records("control")))
        self._kill()
        [first] = eventually(lambda: self._actions("withdraw"))
        assert (first["treatment"], first["reason"][:10]) == ("new", "guardrail:")

        site.send(e.reinstate("mended", "new"))
        site.send(e.withdraw(first["control_id"], "new"))  # as from a reporter that had been frozen
        self._batch(3, crashes=0)
        eventually(lambda: self._actions("finish"))
        eventually(lambda: (published_results(site) or {}).get("finished"))
        site.caught_up()
        assert len(self._actions("withdraw")) == len(self._actions("finish")) == 1
        assert [each["reinstated"] for each in published_results(site)["guardrails"]] == [True]
        assert site.events("rejected") == []
        audit = site.command("audit")
        assert audit.returncode == 0, audit.stdout + audit.stderr
        return self

    def _batch(self, number, crashes=0.5):
        subjects = [str(self._subjects + each) for each in range(150)]
        self._subjects += len(subjects)
        self.site.send(*(e.arrival(each, group=self.rng.choice("xyz")) for each in subjects))
        given = {a["subject"]: a for a in self.site.events("assignments", self._subjects)}
        exposed = [each for each in subjects if given[each]["treatment"] == "new"]
        crashed = [each for each in exposed if self.rng.random() < crashes]
        self.site.send(*(e.outcome(each, 1, name="crash") for each in crashed), e.boundary(number))
        time.sleep(self.rng.uniform(0, 1))
        self._kill()

    def _kill(self):
        child = eventually(lambda: self._child_id.exists() and self._child_id.read_text())
        self._child_id.unlink()
        with suppress(ProcessLookupError):
            os.kill(int(child), signal.SIGKILL)
            self.kills += 1

    def _actions(self, action):
        return [each for each in self.site.events("decisions") if each.get("action") == action]


if __name__ == "__main__":
    for seed in range(int(sys.argv[2])):
        with TemporaryDirectory() as folder, Site(sys.argv[1], Path(folder), **DESIGN) as site:
            print(
                f"seed {seed}: withdrawn once, after {KilledReporter(site, seed).run().kills} kills"
            )
