"""Listens, runs the backends, and stops cleanly."""

import asyncio
import gc
import logging
import resource
import signal
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from aiohttp import web

from stream_alloc.errors import UserError
from stream_alloc.http.app import App
from stream_alloc.http.limits import Limits

logger = logging.getLogger(__name__)

Job = Callable[[], Coroutine[Any, Any, None]]

_LOOK_SECONDS = 0.02
_MOST_OPEN_FILES = 65_536  # for the connections, and each experiment's database or Kafka clients
_FULL = b'{"type":"error","message":"the server has too many connections"}'


class ListenAddress(NamedTuple):
    """Where the server listens, and with what certificate."""

    host: str
    port: int
    tls: ssl.SSLContext | None = None


def tls_context(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key:
            raise UserError("--tls-key needs --tls-cert")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")  # or it would ask at the terminal
    except OSError as error:
        raise UserError(
            f"cannot use {certificate} for TLS ({error.strerror}): give a certificate and its key "
            "in PEM, with no password"
        ) from None
    return context


async def serve(app: App, job: Job, address: ListenAddress, limits: Limits) -> None:
    """Serve until SIGTERM or SIGINT, or until `job` fails. Waiting requests are answered first."""
    stop = asyncio.Event()
    for each in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(each, stop.set)
    _allow_open_files()
    gc.freeze()  # the modules live for ever, and every request would wait while they were walked
    working = asyncio.create_task(job())
    working.add_done_callback(lambda _: stop.set())
    try:
        while not app.experiments.are_tried and not stop.is_set():
            await asyncio.sleep(_LOOK_SECONDS)
        if not stop.is_set():
            async with listening(app, address, limits) as url:
                logger.info("listening at %s", url)
                await stop.wait()
    finally:
        working.cancel()
        with suppress(asyncio.CancelledError):
            await working
    logger.info("stopped")


@asynccontextmanager
async def listening(app: App, address: ListenAddress, limits: Limits) -> AsyncIterator[str]:
    """Accept connections within the `with` block, and give it the server's URL."""
    silent: set[object] = set()  # connections that have yet to make a request

    def handle(request: web.BaseRequest) -> Coroutine[Any, Any, web.StreamResponse]:
        silent.discard(request.transport)
        return app.handle(request)

    server = _WebServer(
        handle, access_log=None, keepalive_timeout=limits.idle_seconds, auto_decompress=False
    )
    server.app = app
    app.metrics.gauge("connections", "Open connections", lambda: len(server.connections))
    try:
        listener = await asyncio.get_running_loop().create_server(
            lambda: _Admission(server, limits, silent),
            address.host,
            address.port,
            ssl=address.tls,
            ssl_handshake_timeout=limits.body_seconds if address.tls else None,
            backlog=limits.connections,
        )
    except (OSError, UnicodeError) as error:
        raise UserError(f"cannot listen on {address.host}:{address.port}: {error}") from None
    try:
        for each in listener.sockets if hasattr(socket, "TCP_USER_TIMEOUT") else ():
            # Ends a connection whose client has stopped reading.
            milliseconds = int(1000 * limits.idle_seconds)
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
        host = f"[{address.host}]" if ":" in address.host else address.host
        scheme = "https" if address.tls else "http"
        yield f"{scheme}://{host}:{listener.sockets[0].getsockname()[1]}"
    finally:
        app.is_stopping = True
        listener.close()
        server.pre_shutdown()
        await server.shutdown(limits.answer_seconds + 1)


class _WebServer(web.Server):
    """Tells the app when a caller hangs up. aiohttp's own option would cancel writes too."""

    app: App

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        self.app.hang_up(handler)


class _Admission(asyncio.Protocol):
    """Hands a new connection to the server, or answers 503 if that has too many."""

    def __init__(self, server: web.Server, limits: Limits, silent: set[object]) -> None:
        self._server, self._limits, self._silent = server, limits, silent

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert hasattr(transport, "write")
        loop = asyncio.get_running_loop()
        if len(self._server.connections) < self._limits.connections:
            transport.set_protocol(handler := self._server())
            self._silent.add(transport)
            loop.call_later(self._limits.body_seconds, self._close_if_silent, transport)
            handler.connection_made(transport)
            return
        transport.write(
            b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\n"
            b"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%s" % (len(_FULL), _FULL)
        )
        # Closing with the request unread would reset the connection, and lose the answer.
        loop.call_later(1, transport.close)

    def _close_if_silent(self, transport: asyncio.BaseTransport) -> None:
        if transport in self._silent:
            self._silent.remove(transport)
            transport.close()


def _allow_open_files() -> None:
    wanted = _MOST_OPEN_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
