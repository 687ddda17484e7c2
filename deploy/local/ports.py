"""Finds free ports on loopback."""

import atexit
import random
import socket

HOST = "127.0.0.1"

# Below the ephemeral range, so no outgoing connection takes a port while its server restarts.
# Each is handed out once, and shuffled so that concurrent test runs keep apart.
_candidates = iter(random.SystemRandom().sample(range(20_000, 32_000), k=12_000))


def free_port() -> int:
    return next(port for port in _candidates if is_free(port) and _claim(port))


def _claim(port: int) -> bool:
    """Keep other runs off a port while its server is down, by holding that number's UDP port."""
    twin = socket.socket(type=socket.SOCK_DGRAM)
    try:
        twin.bind((HOST, port))
    except OSError:
        twin.close()
        return False
    atexit.register(twin.close)
    return True


def is_free(port: int) -> bool:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        return False
    return True
