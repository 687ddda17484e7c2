"""The reporter beside real workers."""

import json
import os
import signal
from pathlib import Path

from tests.support import events as e
from tests.support.reporter_kills import DESIGN, KilledReporter
from tests.support.reporting import published_results, results_age, without_stamps
from tests.support.site import FRESH_COMMAND, eventually


def reporter_of(worker):
    """The id of the worker's child process, if it has one."""
    tasks = Path(f"/proc/{worker.process.pid}/task").glob("*/children")
    return next((int(pid) for each in tasks for pid in each.read_text().split()), None)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def send_batch(site, batch):
    subjects = [f"{batch}.{number}" for number in range(40)]
    site.send(*(e.arrival(each, group="xyz"[n % 3]) for n, each in enumerate(subjects)))
    site.send(*(e.outcome(each, n % 5 / 4) for n, each in enumerate(subjects)), e.boundary(batch))


def results_after(site, batch):
    eventually(lambda: (published_results(site) or {}).get("batches") == batch, f"batch {batch}")
    return published_results(site)


def test_the_results_outlast_the_reporters_death_and_its_workers(new_site):
    site = new_site(edition=2, covariates=e.GROUPS)
    first = site.start(program=FRESH_COMMAND).ready()  # so that its reporter is a true child
    assert reporter_of(first) is None  # there is nothing to report yet
    send_batch(site, 1)
    assert results_after(site, 1)["as_of"]["batch"] == 2
    assert site.settings("results")["cleanup.policy"] == "compact"

    # A frozen reporter holds up no assignment, and its worker's metric shows it.
    frozen = reporter_of(first)
    os.kill(frozen, signal.SIGSTOP)
    try:
        before = results_age(first)
        send_batch(site, 2)
        site.events("assignments", 80)
        eventually(lambda: results_age(first) > before + 1)
        assert published_results(site)["batches"] == 1
    finally:
        os.kill(frozen, signal.SIGKILL)
    assert results_after(site, 2)["flow"]["assigned"] == 80

    orphan = reporter_of(first)
    second = site.start()
    first.kill()
    eventually(lambda: not is_running(orphan), "the reporter to end with its worker")
    site.send({"type": "arrival"})
    send_batch(site, 3)
    results_after(site, 3)
    expected = json.loads(site.command("results", "--json").stdout)
    assert expected["flow"]["rejected_for"] == {"invalid_event": 1}
    eventually(lambda: without_stamps(published_results(site)) == expected)
    last = reporter_of(second)
    second.stop()
    assert not is_running(last)


def test_a_harmful_treatment_is_withdrawn_once_however_often_the_reporter_is_killed(new_site):
    assert KilledReporter(new_site(**DESIGN), seed=0).run().kills == 4
