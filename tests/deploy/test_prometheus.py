"""A real Prometheus watches the demo's experiment, beside one that has not begun and a bad file.

The gateway and the monitor each run the whole folder. The worker has a feed that it cannot read.
"""

import re
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml

from deploy.local import PrometheusServer
from deploy.local.prometheus import program
from tests.http.servers import Server
from tests.support import events as e
from tests.support.site import Monitor, Site, eventually, write_experiment

DEPLOY = Path(__file__).parents[2] / "deploy"
JOBS = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())["scrape_configs"]
DEMO = (DEPLOY / "demo/experiment.toml").read_text()
RULES = (DEPLOY / "prometheus/alerts.yml").read_text()


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    folder, design = tmp_path_factory.mktemp("demo"), tomllib.loads(DEMO)
    del design["name"]
    feed = {"topic": "no-such-topic", "type": "outcome", "fields": {"subject": "id"}}
    with Site(broker, folder, **design, feeds=[feed]) as site:
        site.unborn = f"{site.name}-unborn"
        write_experiment(folder / "unborn.toml", name=site.unborn)
        (folder / "typo.toml").write_text("name = <b>")
        site.worker = worker = site.start()
        site.file = folder
        site.monitor = Monitor(site)
        words = [folder, "--broker", broker, "--answer-timeout", 0.1]
        with Server(folder / "gateway.log", *words) as site.gateway:
            addresses = [_address(each) for each in (worker, site.monitor, site.gateway)]
            targets = {job["job_name"]: [each] for job, each in zip(JOBS, addresses, strict=True)}
            with PrometheusServer(folder / "prometheus", targets) as site.prometheus:
                worker.ready()
                yield site


def _address(process):
    return eventually(lambda: re.search(r"http://(127\.0\.0\.1:\d+)", process.alive().log))[1]


def raised(site):
    """The alerts whose conditions hold. Most then wait some minutes before they fire."""
    alerts = site.prometheus.ask("alerts")["alerts"]
    labels = [each["labels"] for each in alerts]
    return {(each["alertname"], each["job"], each.get("experiment")) for each in labels}


def test_the_rules_pass_their_own_tests_and_each_has_some():
    for words in (
        ["check", "config", "--syntax-only", "prometheus.yml"],
        ["test", "rules", "alerts.test.yml"],
    ):
        command = [program("promtool"), *words]
        done = subprocess.run(command, cwd=DEPLOY / "prometheus", capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    tests = (DEPLOY / "prometheus/alerts.test.yml").read_text()
    assert set(re.findall(r"StreamAlloc\w+", RULES)) == set(re.findall(r"StreamAlloc\w+", tests))


def test_every_scraped_service_leads_to_pods_that_are_not_ready():
    files = (DEPLOY / "kubernetes").iterdir()
    objects = [each for file in files for each in yaml.safe_load_all(file.read_text())]
    services = {each["metadata"]["name"]: each for each in objects if each["kind"] == "Service"}
    for job in JOBS:
        service = services[re.search(r"([\w-]+)\.default\.svc", str(job))[1]]["spec"]
        assert service["publishNotReadyAddresses"]
        assert str(service["ports"][0]["port"]) in str(job)


def test_each_fault_raises_its_alert_for_its_own_experiment(site):
    site.send(*(e.arrival(number, age=50, sex="male") for number in range(20)))
    site.send(*(e.outcome(f"user-{number}", 120) for number in range(20)))
    expected = {
        ("StreamAllocRequestsFailing", "stream-alloc-gateway", site.unborn),
        ("StreamAllocBrokenFile", "stream-alloc-gateway", None),
        ("StreamAllocBrokenFile", "stream-alloc-monitor", None),
        ("StreamAllocFeedStalled", "stream-alloc-worker", None),
        ("StreamAllocNotReady", "stream-alloc-monitor", site.unborn),
        ("StreamAllocManyUnknownSubjects", "stream-alloc-monitor", site.name),
    }

    def are_raised():
        answer = site.gateway.post(f"/v1/experiments/{site.unborn}/arrivals", e.arrival("s"))
        assert answer.status == 503
        return expected <= raised(site)

    eventually(are_raised, "the alerts")
    ups = site.prometheus.ask("query?query=up")["result"]
    assert [each["value"][1] for each in ups] == ["1"] * 3
    [group] = site.prometheus.ask("rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}


def test_the_rules_name_only_metrics_that_are_served(site):
    def served():
        pages = (each.page("/metrics")[1] for each in (site.worker, site.monitor, site.gateway))
        return set(re.findall(r"stream_alloc_\w+", " ".join(pages)))

    eventually(lambda: "stream_alloc_monitor_guardrail_withdrawals" in served(), "the results")
    assert set(re.findall(r"stream_alloc_\w+", RULES)) - served() == set()


def test_the_monitor_lists_the_folder_and_follows_its_files(site):
    monitor = site.monitor.ready()
    assert monitor.get("/")[0] == 307 and monitor.get(f"/monitor/{site.name}/state")[0] == 200
    listed = monitor.get("/monitor/")[1]
    assert f'href="{site.name}/"' in listed and "typo.toml" in listed and "<b>" not in listed
    assert f"the topic {site.unborn}.status does not exist" in listed
    (site.folder / "unborn.toml").unlink()
    write_experiment(site.folder / "typo.toml", name="mended")
    eventually(lambda: monitor.get("/monitor/mended/")[0] == 200, "the mended file")
    eventually(lambda: monitor.get(f"/monitor/{site.unborn}/")[0] == 404, "the removal")
    assert "stream_alloc_monitor_broken_files 0.0" in monitor.get("/metrics")[1]
