"""The worker and the commands around it, on a real broker."""

import json

from stream_alloc import Engine
from tests.support.events import (
    GROUPS,
    SECRET,
    arrival,
    boundary,
    handle_all,
    outcome,
    reasons,
    totals,
)
from tests.support.site import eventually


def test_events_sent_before_the_first_start_count(new_site):
    site = new_site()
    # The broker creates these topics by itself, with its own settings.
    site.send(*map(arrival, range(30)), *(outcome(n, 1) for n in range(30)), boundary("b"))
    worker = site.start()
    site.status_when(lambda statuses: totals(statuses)["counted"] == 30)
    assert {each["batch"] for each in site.events("assignments", 30)} == {1}
    assert {r.key().decode() for r in site.records("assignments")} == set(map(str, range(30)))
    for kept in ("arrivals", "outcomes", "control", "by-subject", "by-bin", "assignments"):
        found = site.settings(kept)
        assert (found["retention.ms"], found["cleanup.policy"]) == ("-1", "delete")
    assert site.settings("arrivals")["message.timestamp.type"] == "LogAppendTime"
    assert site.settings("status")["cleanup.policy"] == "compact"
    worker.stop()


def test_the_commands_drive_a_worker_as_they_would_the_engine(new_site):
    site = new_site(covariates=GROUPS)
    events = []
    for batch in range(5):
        subjects = range(batch * 30, batch * 30 + 30)
        events += [arrival(n, group="xyz"[n % 3], private="classified") for n in subjects]
        events += [*(outcome(n, 0.5) for n in subjects[:20]), boundary(batch)]
    lines = [*map(json.dumps, events), "not json", '{"subject": "untyped"}']
    sent = site.command("send", "-", stdin="\n".join(lines))
    assert "Sent 151 arrivals, 100 outcomes and 5 control events" in sent.stdout
    assert sent.returncode == 2 and "1 events name no type" in sent.stderr

    worker = site.start()
    for words in (["withdraw", "b", "--reason", "safety"], ["reinstate", "b"], ["close-batch"]):
        assert site.command(*words).returncode == 0
    engine = Engine(site.experiment, secret=SECRET)
    handle_all(engine, [*events, boundary("last")])
    site.status_when(lambda statuses: [each["batch"] for each in statuses] == [6, 6, 6])
    for extra in ([], ["--now"]):
        shown = json.loads(site.command("status", "--json", *extra).stdout)
        assert [each["bin"] for each in shown] == ["group=x", "group=y", "group=z"]
        assert totals(shown) == totals(engine.status())
    assert all(a["batch"] == int(a["subject"]) // 30 + 1 for a in site.events("assignments", 150))

    assert site.command("restart", "--id", "season-2").returncode == 0
    actions = [(each["action"], each["reason"]) for each in site.events("decisions", 3)]
    assert actions == [("withdraw", "safety"), ("reinstate", None), ("restart", None)]
    assert reasons(site.events("rejected", 1)) == ["invalid_event"]
    worker.stop()
    internal = [r.value() for log in ("by-subject", "by-bin") for r in site.all_records(log)]
    for private in ("classified", SECRET):
        assert private not in worker.log and private.encode() not in b"".join(internal)


def test_two_workers_share_one_clock_and_report_their_health(new_site):
    site = new_site(batches={"every": "1s"}, outcome={"deadline": "2s"})
    workers = [site.start(), site.start()]
    for worker in workers:
        worker.ready()
    site.send(arrival("s"), outcome("nobody", 1))
    [assignment] = site.events("assignments", 1)
    [status] = site.status_when(lambda statuses: totals(statuses)["missing"] == 1)
    assert status["batch"] == assignment["batch"] + 2
    assert reasons(site.events("rejected", 1)) == ["unknown_subject"]
    ticks = len(site.events("control"))
    assert status["batch"] <= ticks < len(site.records("control"))

    def latest_heartbeats():
        beats = {each["worker"]: each for each in site.events("health")}.values()
        return sum(sum(each["rejections"].values()) for each in beats) == 1 and beats

    beats = eventually(latest_heartbeats)
    assert [each["stages"]["registry"]["partitions"] for each in beats] == [2, 2]
    assert sum(each["arrivals"] for each in beats) == 1
    metrics = "".join(worker.page("/metrics")[1] for worker in workers)
    for line in (
        'stream_alloc_rejections_total{reason="unknown_subject"} 1.0',
        'stream_alloc_lag_records{stage="intake"} 0.0',
        "stream_alloc_assignment_latency_seconds_count 1.0",
        "\nstream_alloc_last_boundary_age_seconds ",
    ):
        assert line in metrics
    for worker in workers:
        assert worker.page("/healthz")[0] == 200
        worker.stop()
        assert all("message" in json.loads(line) for line in worker.log.splitlines())
