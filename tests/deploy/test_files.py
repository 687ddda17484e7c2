"""The deployment files agree with the commands and the metrics. No image is built or run."""

import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import get_args

import yaml

from stream_alloc import Experiment
from stream_alloc.events import RejectionReason
from stream_alloc.http.access import ROLES, Access, variable_of
from stream_alloc.monitor.alerts import KINDS
from tests.support.commands import parse

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def test_compose_runs_real_commands_and_publishes_only_on_loopback():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    for name, variable in {"worker": "SECRET", "monitor": "MONITOR_TOKEN"}.items():
        service = services[name]
        given = parse(service["command"])
        assert str(given["experiment_file"]) == service["volumes"][0]["target"]
        assert f":{given['web_port']}/readyz" in service["healthcheck"]["test"][-1]
        assert given["broker"] in services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
        assert list(service["environment"]) == [f"STREAM_ALLOC_{variable}"]
    ports = [port for service in services.values() for port in service.get("ports", ())]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)


def test_composes_gateway_starts_with_the_monitors_token_alone():
    gateway = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["gateway"]
    given = parse(gateway["command"])
    assert list(map(str, given["experiment_files"])) == [gateway["volumes"][0]["target"]]
    assert f":{given['web_port']}/readyz" in gateway["healthcheck"]["test"][-1]
    assert list(gateway["environment"]) == list(map(variable_of, ROLES))
    tokens = {name: name * (":?" in value) for name, value in gateway["environment"].items()}
    assert Access(given["web_host"], tokens).closed_roles == ["enrolment", "outcomes", "operator"]


def test_kubernetes_runs_real_commands_and_probes_their_port():
    for name, from_secret in {
        "worker": ["--store=redis://redis"],
        "monitor": [],
        "gateway": [],
    }.items():
        deployment, *_ = yaml.safe_load_all((DEPLOY / f"kubernetes/{name}.yaml").read_text())
        [container] = deployment["spec"]["template"]["spec"]["containers"]
        given = parse(container["args"] + from_secret)
        assert container["ports"] == [{"name": "http", "containerPort": given["web_port"]}]
        folder = str(Path(given.get("experiment_file") or given["experiment_files"][0]).parent)
        assert folder == container["volumeMounts"][0]["mountPath"]
        assert container["image"] == f"stream-alloc:{version('stream-alloc')}"


def test_the_demos_feed_starts_and_names_the_demos_experiment():
    feed = DEPLOY / "demo/feed.py"
    assert "HOST:PORT" in subprocess.check_output([sys.executable, feed, "--help"], text=True)
    name = Experiment.load(DEPLOY / "demo/experiment.toml").name
    assert f'"{name}"' in feed.read_text()


def test_the_image_is_built_from_files_that_its_context_lets_in():
    allowed = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.M)
    copied = re.findall(r"^COPY (?!--from)(.+) \S+$", (DEPLOY / "Dockerfile").read_text(), re.M)
    assert sorted(" ".join(copied).split()) == sorted(allowed)
    assert all((ROOT / name).exists() for name in allowed)


def test_the_alert_rules_name_every_warning_and_only_real_reasons():
    rules = (DEPLOY / "prometheus/alerts.yml").read_text()
    assert sorted(re.findall(r'kind="(\w+)"', rules)) == sorted(KINDS)
    reasons = "|".join(re.findall(r'reason[=!]~"(.+?)"', rules)).split("|")
    assert set(reasons) <= set(get_args(RejectionReason))
