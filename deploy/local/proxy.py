"""A TCP proxy on loopback, to cut a link or to move an address from one server to another."""

import socket
import threading
from contextlib import suppress
from typing import Self

from .ports import HOST, free_port


class Proxy:
    """Forwards connections to the port `target`.

    If `target` changes, new connections follow it and open ones stay where they are.
    """

    def __init__(self, target: int) -> None:
        self.target = target
        self.port = free_port()
        self.address = f"{HOST}:{self.port}"
        self._cut: set[str] = set()
        self._open: dict[socket.socket, str] = {}
        self._lock = threading.Lock()

    def cut(self, caller: str = "") -> None:
        """Drop the caller's connections, and each new one until `mend`."""
        with self._lock:
            self._cut.add(caller)
            for connection, owner in self._open.items():
                if owner == caller:
                    _shut(connection)

    def mend(self) -> None:
        self._cut.clear()

    def __enter__(self) -> Self:
        self._listener = socket.create_server((HOST, self.port))
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        _shut(self._listener)
        self._listener.close()
        for caller in set(self._open.copy().values()):
            self.cut(caller)

    def _identify(self, client: socket.socket) -> str:
        return ""

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with client, suppress(OSError), socket.create_connection((HOST, self.target)) as server:
            caller = self._identify(client)
            with self._lock:
                if caller in self._cut:
                    return
                self._open[client] = caller
            replies = threading.Thread(target=_copy, args=[server, client], daemon=True)
            replies.start()
            _copy(client, server)
            replies.join()
            with self._lock:
                del self._open[client]


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(65_536):
            sink.sendall(data)
    _shut(source)
    _shut(sink)


def _shut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
