"""Who may see the page. Interim results are confidential."""

import base64
import hmac
from collections.abc import Awaitable, Callable
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web

from stream_alloc.errors import UserError

_SHORTEST_TOKEN = 16
_PROBES = ("/healthz", "/readyz")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """With a token, every request needs it. Without one, it must come by a loopback name."""

    def __init__(self, host: str, token: str | None) -> None:
        token = (token or "").strip()
        advice = "make one with `openssl rand -hex 32`"
        if not token and not _is_loopback(host):
            raise UserError(
                f"interim results are confidential, so serving them on {host!r} needs a token "
                f"in STREAM_ALLOC_MONITOR_TOKEN: {advice}"
            )
        if 0 < len(token) < _SHORTEST_TOKEN:
            raise UserError(
                f"STREAM_ALLOC_MONITOR_TOKEN needs at least {_SHORTEST_TOKEN} characters: {advice}"
            )
        self.host = host
        self._token = token.encode(errors="surrogateescape")

    @web.middleware
    async def middleware(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        refusal = self._refusal(request)
        response = await handler(request) if refusal is None else refusal
        response.headers.update(_HEADERS)
        return response

    def _refusal(self, request: web.Request) -> web.Response | None:
        if request.path in _PROBES:
            return None
        if self._token:
            if hmac.compare_digest(_offered(request.headers.get("Authorization", "")), self._token):
                return None
            return web.Response(
                status=401,
                text="Give the token as the password, with any user name, or as a bearer token.\n",
                headers={"WWW-Authenticate": 'Basic realm="stream-alloc", charset="UTF-8"'},
            )
        # Any site that the user visits can point its own name at 127.0.0.1.
        if _is_loopback(_host_name(request.headers.get("Host", ""))):
            return None
        return web.Response(status=403, text="Open this page at localhost, or set a token.\n")


def _offered(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    try:
        if scheme.lower() == "basic":
            return base64.b64decode(credentials).partition(b":")[2]
        return credentials.strip().encode() if scheme.lower() == "bearer" else b""
    except ValueError:
        return b""


def _host_name(header: str) -> str:
    try:
        return urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
