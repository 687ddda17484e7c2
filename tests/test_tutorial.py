"""The tutorials, followed from top to bottom. A `text` block quotes the last output."""

import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from deploy.local.ports import free_port
from tests.support.cli import invoke
from tests.support.manual import ROOT, blocks, save_if_named
from tests.support.site import COMMAND, eventually


def patched(text, diff):
    lines = diff.splitlines()
    old, new = ("\n".join(each[1:] for each in lines if each[0] != sign) for sign in "+-")
    assert text.count(old) == 1
    return text.replace(old, new)


class Shell:
    """Runs `stream-alloc` in this process where it can, which is quicker."""

    def __init__(self, stack, monkeypatch, awaited):
        self.awaited = awaited
        self.stack, self.monkeypatch, self.server = stack, monkeypatch, None

    def __call__(self, line):
        match shlex.split(line):
            case ["export", setting]:
                self.monkeypatch.setenv(*setting.split("="))
            case ["unset", name]:
                self.monkeypatch.delenv(name)
            case ["stream-alloc", *words, "&"]:
                self.server = self.stack.enter_context(subprocess.Popen([*COMMAND, *words]))
                self.stack.callback(self.server.kill)
            case ["sleep", _]:
                eventually(self.awaited, longest_pause=1)
            case ["kill", "$!"]:
                self.server.terminate()
                assert self.server.wait() == 0
            case ["stream-alloc", *words]:
                return invoke(*words)
            case ["python", *words]:
                return subprocess.check_output([sys.executable, *words], text=True)
            case words:
                return subprocess.check_output(words, text=True)
        return ""


def follow(page, file, monkeypatch, awaited=None):
    """A `diff` block edits `file`, and `sleep` lasts until `awaited` holds."""
    port, output = free_port(), ""
    for name, value in {"WEB_PORT": port, "RUNS": 5, "PROCESSES": 1}.items():
        monkeypatch.setenv(f"STREAM_ALLOC_{name}", str(value))
    with ExitStack() as stack:
        run = Shell(stack, monkeypatch, awaited)
        for kind, text in blocks(ROOT / "docs" / page):
            text = text.replace("localhost:8080", f"localhost:{port}")
            if kind == "sh":
                output = "".join(map(run, text.replace("\\\n", "").splitlines()))
            elif kind == "text":
                for passage in re.split(r"^\.\.\.$", text, flags=re.M):
                    assert " ".join(passage.split()) in " ".join(output.split()), output
            elif kind == "diff":
                Path(file).write_text(patched(Path(file).read_text(), text))
            else:
                assert save_if_named(text)
    assert run.server.returncode == 0


def test_the_tutorial_gives_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("tutorial.md", "trial.toml", monkeypatch)
    report = Path("results.html").read_text(encoding="utf-8")
    assert "typed wrongly" in report and "a second drug" in report


def test_the_flag_tutorial_gives_what_it_shows(tmp_path, monkeypatch):
    def is_withdrawn():
        return "withdrawn" in invoke("status", "checkout.toml")

    monkeypatch.chdir(tmp_path)
    follow("flags.md", "checkout.toml", monkeypatch, is_withdrawn)
