"""Faust as a host: the process, its supervised services and its web server."""

import asyncio
import signal
import socket
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

import faust
from mode import Service

from stream_alloc.errors import UserError


class Job(Service):
    """A coroutine as a service. If it raises, the whole app stops."""

    def __init__(self, run: Callable[[], Awaitable[None]]) -> None:
        super().__init__()
        self._run = run
        self.finished = asyncio.Event()

    async def on_start(self) -> None:
        self.add_future(self._supervise())

    async def _supervise(self) -> None:
        try:
            await self._run()
        except Exception as error:
            await self.crash(error)
        finally:
            self.finished.set()


class _Host(faust.App):
    """A Faust app that opens no connection to Kafka of its own."""

    class BootStrategy(faust.App.BootStrategy):  # type: ignore[valid-type,misc]
        """Leaves out Faust's consumers and tables, which can lose events."""

        enable_kafka = False


@contextmanager
def host_app(name: str, web_host: str, web_port: int) -> Iterator[faust.App]:
    """Make the app. Port 0 picks a free one, which `app.conf.web_port` then gives."""
    with tempfile.TemporaryDirectory(prefix="stream-alloc-") as unused_folder:
        app = _Host(
            name,
            datadir=unused_folder,
            web_bind=web_host,
            web_host=web_host,
            web_port=_free_port(web_host, web_port),
            web_router_enabled=False,
            web_tables_enabled=False,
            env_prefix="STREAM_ALLOC_FAUST_",
        )
        # With no tables there is no recovery for Faust to wait for.
        app.producer_only = True
        yield app


async def serve(app: faust.App, wind_down: Callable[[], Awaitable[None]] | None = None) -> None:
    """Run until SIGTERM or SIGINT, or raise what a service raised."""
    told_to_stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, told_to_stop.set)
    try:
        await app.start()
        await app.wait(told_to_stop.wait())
        if wind_down and not app.crash_reason:
            await wind_down()
    finally:
        await app.stop()
    if app.crash_reason:
        raise app.crash_reason


def _free_port(host: str, port: int) -> int:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.create_server((host, port), family=family) as trial:
            return int(trial.getsockname()[1])
    except (OSError, OverflowError) as error:
        raise UserError(f"cannot listen on {host} port {port}: {error}") from None
