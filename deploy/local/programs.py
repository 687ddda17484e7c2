"""Find the programs that the servers and tests need, and install them where that is permitted."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

from .errors import ServiceError
from .folders import cache_folder, locked

OLDEST_JAVA = 17
BREW_PACKAGES = {"java": "temurin", "mvn": "maven", "redis-server": "redis"}
_SUDO = [] if os.geteuid() == 0 else ["sudo", "-n"]
_APT = [*_SUDO, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-oDPkg::Lock::Timeout=120"]


def require(*programs: str) -> None:
    """Make sure that each program is on the PATH, or raise with the command that installs it."""
    if not _absent(programs):
        return
    with locked(cache_folder() / "install"):
        if absent := _absent(programs):
            _install(absent)
    if absent := _absent(programs):
        raise ServiceError(f"Installed {_describe(absent)}, but the PATH does not lead there.")


def _absent(programs: Iterable[str]) -> list[str]:
    return [program for program in programs if not _is_usable(program)]


def _is_usable(program: str) -> bool:
    if not shutil.which(program):
        return False
    return program != "java" or _java_version() >= OLDEST_JAVA


def _java_version() -> int:
    banner = subprocess.run(["java", "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(\d+)', banner)
    return int(version[1]) if version else 0


def _install(programs: list[str]) -> None:
    needed = f"This needs {_describe(programs)}."
    if not shutil.which("apt-get"):
        packages = " ".join(BREW_PACKAGES.get(program, program) for program in programs)
        raise ServiceError(f"{needed} With Homebrew, run:\n  brew install {packages}")

    advice = f"Run:\n  sudo apt-get update && sudo apt-get install {' '.join(_debs(programs))}"
    if not succeeds(*_SUDO, "true"):
        raise ServiceError(f"{needed} {advice}")

    print(f"Installing {_describe(programs)} with apt-get", file=sys.stderr)
    update_package_lists()
    if not succeeds(*_APT, "install", "--yes", "--no-install-recommends", *_debs(programs)):
        raise ServiceError(f"{needed} apt-get failed to install that. {advice}")

    if "redis-server" in programs:  # Its package starts a system service, which nobody asked for.
        succeeds(*_SUDO, "systemctl", "disable", "redis-server")
        succeeds(*_SUDO, "service", "redis-server", "stop")


def update_package_lists() -> None:
    succeeds(*_APT, "update")  # One broken source need not stop an installation.


def _debs(programs: list[str]) -> list[str]:
    # Older releases default to Java 11; newer ones no longer carry 17.
    java = f"openjdk-{OLDEST_JAVA}-jre-headless"
    if not succeeds("apt-cache", "show", java):
        java = "default-jre-headless"
    debs = {"java": java, "mvn": "maven"}
    return [debs.get(program, program) for program in programs]


def _describe(programs: list[str]) -> str:
    names = {"java": f"Java {OLDEST_JAVA} or later", "mvn": "Maven", "redis-server": "Redis"}
    return ", ".join(names.get(program, program) for program in programs)


def succeeds(*command: str, folder: Path | None = None) -> bool:
    if not shutil.which(command[0]):
        return False
    done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True)
    return done.returncode == 0
