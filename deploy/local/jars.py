"""Kafka's jars, fetched once through Maven."""

import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

from .errors import ServiceError
from .folders import cache_folder, locked
from .programs import require

POM = Path(__file__).with_name("pom.xml")
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"


def kafka_jars() -> Path:
    """Find the folder of the broker's jars, and fetch them the first time.

    The folder exists only when it is complete.
    """
    jars = cache_folder() / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    with locked(jars.parent):
        if not jars.exists():
            partial = jars.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            _download(partial)
            partial.rename(jars)
    return jars


def _download(folder: Path) -> None:
    require("java", "mvn")
    print("Fetching Apache Kafka with Maven (first time only)", file=sys.stderr)
    command = ["mvn", "--batch-mode", "--quiet", "--strict-checksums", "--file", str(POM)]
    command += [COPY_JARS, "-DincludeScope=runtime", f"-DoutputDirectory={folder}"]
    maven = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if maven.returncode:
        raise ServiceError(f"Maven could not fetch Kafka:\n{maven.stdout}{maven.stderr}")
