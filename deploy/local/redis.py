"""One Redis server with append-only persistence."""

import socket
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

from .ports import HOST
from .programs import require
from .server import Server


class RedisServer(Server):
    """Runs one Redis server, at `url`.

    `options` add to or replace its settings, named as in redis.conf.
    """

    name = "Redis"

    def __init__(
        self,
        directory: Path | str,
        port: int | None = None,
        *,
        password: str | None = None,
        options: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(directory, port)
        self.password = password
        self.options: dict[str, object] = {
            "bind": HOST,
            "port": self.port,
            "dir": self.directory,
            "appendonly": "yes",
            "save": "",
            **({"requirepass": password} if password else {}),
            **(options or {}),
        }

    @property
    def url(self) -> str:
        login = f":{quote(self.password, safe='')}@" if self.password else ""
        return f"redis://{login}{self.address}/0"

    def _prepare(self) -> list[str]:
        require("redis-server")
        command = ["redis-server"]
        for name, value in self.options.items():
            command += [f"--{name}", str(value)]
        return command

    def _is_ready(self) -> bool:
        return redis_is_ready(self.port, self.password)


def redis_is_ready(port: int, password: str | None = None) -> bool:
    """Whether Redis answers a PING, which it refuses while it loads its data."""
    login = _encode("AUTH", password) if password else b""
    try:
        with socket.create_connection((HOST, port), timeout=1) as connection:
            connection.sendall(login + _encode("PING") + _encode("QUIT"))
            with connection.makefile("rb") as replies:
                return b"+PONG\r\n" in replies
    except OSError:
        return False


def _encode(*words: str) -> bytes:
    strings = "".join(f"${len(word.encode())}\r\n{word}\r\n" for word in words)
    return f"*{len(words)}\r\n{strings}".encode()
