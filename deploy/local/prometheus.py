"""One Prometheus server, with the project's alert rules."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from .errors import ServiceError
from .folders import cache_folder, locked
from .programs import succeeds, update_package_lists
from .server import Server

RULES = Path(__file__).resolve().parents[1] / "prometheus/alerts.yml"


class PrometheusServer(Server):
    """Scrapes `targets`, which lists each job's addresses, and evaluates the alert rules."""

    name = "Prometheus"

    def __init__(self, directory: Path | str, targets: Mapping[str, Sequence[str]]) -> None:
        super().__init__(directory)
        self._targets = targets

    def ask(self, path: str) -> Any:
        """Call its API, with a path such as "alerts"."""
        with closing(HTTPConnection(self.address, timeout=30)) as connection:
            connection.request("GET", f"/api/v1/{path}")
            return json.load(connection.getresponse())["data"]

    def _prepare(self) -> list[str]:
        settings = {
            "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
            "rule_files": [str(RULES)],
            "scrape_configs": [
                {"job_name": job, "static_configs": [{"targets": addresses}]}
                for job, addresses in self._targets.items()
            ],
        }
        (self.directory / "prometheus.yml").write_text(json.dumps(settings))  # JSON is YAML too
        return [
            program("prometheus"),
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={self.address}",
        ]

    def _is_ready(self) -> bool:
        try:
            return bool(self.ask("rules")["groups"])
        except (OSError, ValueError):
            return False


def program(name: str) -> str:
    """Find `prometheus` or `promtool`, on the PATH or else in Debian's package.

    The package is unpacked and not installed, since that would start a server on every interface.
    """
    if found := shutil.which(name):
        return found
    folder = cache_folder() / "prometheus"
    with locked(folder):
        if not (folder / name).exists():
            _unpack(folder)
    return str(folder / name)


def _unpack(folder: Path) -> None:
    if not shutil.which("apt-get"):
        raise ServiceError("This needs Prometheus. With Homebrew, run:\n  brew install prometheus")
    with tempfile.TemporaryDirectory(dir=folder) as name:
        scratch = Path(name)
        if not _download(scratch):
            update_package_lists()
            if not _download(scratch):
                raise ServiceError("This needs Prometheus, and apt-get failed to download it.")
        for package in scratch.glob("*.deb"):
            subprocess.run(["dpkg-deb", "--extract", package, scratch], check=True)
        for each in ("prometheus", "promtool"):
            (scratch / "usr/bin" / each).replace(folder / each)


def _download(folder: Path) -> bool:
    packages = ["prometheus"]
    if succeeds("apt-cache", "show", "promtool"):  # newer releases package it apart
        packages.append("promtool")
    return succeeds("apt-get", "download", *packages, folder=folder)
