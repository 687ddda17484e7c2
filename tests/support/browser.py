"""Headless Chromium, installed if it is absent."""

import os
import shutil
from contextlib import closing, contextmanager

from playwright.sync_api import sync_playwright

from deploy.local.errors import ServiceError
from deploy.local.programs import require

_SHELL = "chromium-headless-shell"  # it draws no browser round the page, and so takes less CPU
_NAMES = (_SHELL, "chromium", "chromium-browser", "google-chrome")
_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium():
    """It runs an event loop, so leave it before any async test begins."""
    if not any(map(shutil.which, _NAMES)):
        try:
            require(_SHELL)
        except ServiceError:  # not every system has it as a package
            require("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=next(filter(None, map(shutil.which, _NAMES))),
            args=_OFFLINE,
            chromium_sandbox=os.geteuid() != 0,  # it cannot start as root with its sandbox
        )
        with closing(browser):
            yield browser
