"""Decides who may see the page, since interim results are confidential."""

import base64
import hmac
from collections.abc import Awaitable, Callable
from functools import lru_cache
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web

from stream_alloc.errors import UserError

_SHORTEST_TOKEN = 16
_PROBES = ("/healthz", "/readyz")
TOKEN_ADVICE = "make one with `openssl rand -hex 32`"
BASIC_CHALLENGE = 'Basic realm="stream-alloc", charset="UTF-8"'
PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """Turns away requests that may not see the page.

    With a token, every request needs it. Without one, a request must come by a loopback name.
    """

    def __init__(self, host: str, token: str | None) -> None:
        self.host = host
        self._token = checked_token("STREAM_ALLOC_MONITOR_TOKEN", token)
        if not self._token and not is_loopback(host):
            raise UserError(
                f"interim results are confidential, so serving them on {host!r} needs a token "
                f"in STREAM_ALLOC_MONITOR_TOKEN: {TOKEN_ADVICE}"
            )

    @web.middleware
    async def middleware(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        refusal = self._refusal(request)
        response = await handler(request) if refusal is None else refusal
        add_page_headers(response)
        return response

    def _refusal(self, request: web.Request) -> web.Response | None:
        if request.path in _PROBES:
            return None
        if self._token:
            if hmac.compare_digest(
                offered_token(request.headers.get("Authorization", "")), self._token
            ):
                return None
            return web.Response(
                status=401,
                text="Give the token as the password, with any user name, or as a bearer token.\n",
                headers={"WWW-Authenticate": BASIC_CHALLENGE},
            )
        if comes_by_loopback_name(request.headers.get("Host", "")):
            return None
        return web.Response(status=403, text="Open this page at localhost, or set a token.\n")


def add_page_headers(response: web.StreamResponse) -> None:
    """Add the headers that protect a page, but for any that the page has set itself."""
    for name, value in PAGE_HEADERS.items():
        response.headers.setdefault(name, value)


def checked_token(variable: str, value: str | None) -> bytes:
    """Read a token from a variable's value, and refuse a weak one. It is empty if not set."""
    token = (value or "").strip()
    if 0 < len(token) < _SHORTEST_TOKEN:
        raise UserError(f"{variable} needs at least {_SHORTEST_TOKEN} characters: {TOKEN_ADVICE}")
    return token.encode(errors="surrogateescape")


def offered_token(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    try:
        if scheme.lower() == "basic":
            return base64.b64decode(credentials).partition(b":")[2]
        return credentials.strip().encode() if scheme.lower() == "bearer" else b""
    except ValueError:
        return b""


@lru_cache(maxsize=16)
def comes_by_loopback_name(host_header: str) -> bool:
    """Say whether a request names this machine. Any site can point its own name at 127.0.0.1."""
    try:
        return is_loopback(urlsplit(f"//{host_header}").hostname or "")
    except ValueError:
        return False


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
