"""Remember a detached process, without mistaking a later one that has the same id."""

import os
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from .server import STOP_SECONDS


class PidFile:
    """Records which process is a server, so that a later command can stop it."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def record(self, pid: int) -> None:
        self.path.write_text(f"{pid}\n{_birth(pid)}\n")

    def running(self) -> int | None:
        """Find the id of the recorded process, or None if that process has ended."""
        try:
            pid, birth = self.path.read_text().splitlines()
            return int(pid) if _birth(int(pid)) == birth else None
        except (FileNotFoundError, ValueError):
            return None

    def stop(self) -> None:
        """End the recorded process, cleanly if it will, and forget it."""
        for ending in (signal.SIGTERM, signal.SIGKILL):
            if pid := self.running():
                with suppress(ProcessLookupError):
                    os.kill(pid, ending)
            deadline = time.monotonic() + STOP_SECONDS
            while self.running() and time.monotonic() < deadline:
                time.sleep(0.05)
        self.path.unlink(missing_ok=True)


def _birth(pid: int) -> str | None:
    """Find when the process started, which tells it from a later one. None if it has ended."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    if not boot.exists():
        command = ["ps", "-o", "lstart=", "-p", str(pid)]
        fixed = os.environ | {"LC_ALL": "C", "TZ": "UTC"}
        ps = subprocess.run(command, capture_output=True, text=True, env=fixed)
        return ps.stdout.strip() or None
    try:
        # The fields after the process's name; see proc(5).
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    state, threads, started = fields[0], fields[17], fields[19]
    # A zombie holds its ports until its last thread has gone.
    if state == "Z" and threads == "1":
        return None
    return f"{boot.read_text().strip()} {started}"
