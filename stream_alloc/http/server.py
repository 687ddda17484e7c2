"""Listens, runs the backends, and stops cleanly."""

import asyncio
import logging
import resource
import signal
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, cast

from aiohttp import web

from stream_alloc.errors import UserError
from stream_alloc.http.app import App
from stream_alloc.http.limits import Limits

logger = logging.getLogger(__name__)

Job = Callable[[], Coroutine[Any, Any, None]]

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


async def serve(app: App, jobs: Sequence[Job], address: ListenAddress, limits: Limits) -> None:
    """Serve until SIGTERM or SIGINT, or until a job fails. Waiting requests are answered first."""
    stop = asyncio.Event()
    for each in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(each, stop.set)
    tasks = [asyncio.create_task(job()) for job in jobs]
    tasks.append(asyncio.create_task(cast(Job, stop.wait)()))
    try:
        async with listening(app, address, limits) as url:
            logger.info("listening at %s", url)
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in ended:
        task.result()
    logger.info("stopped")


@asynccontextmanager
async def listening(app: App, address: ListenAddress, limits: Limits) -> AsyncIterator[str]:
    """Accept connections within the `with` block, and give it the server's URL."""
    _allow_open_files(2 * limits.connections + 1024)
    silent: set[object] = set()  # connections that have yet to make a request

    def handle(request: web.BaseRequest) -> Coroutine[Any, Any, web.StreamResponse]:
        silent.discard(request.transport)
        return app.handle(request)

    server = web.Server(
        handle, access_log=None, keepalive_timeout=limits.idle_seconds, auto_decompress=False
    )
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


def _allow_open_files(wanted: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
