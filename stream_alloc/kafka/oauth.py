"""Tokens for SASL OAUTHBEARER: from an OIDC server, or from the user's own code."""

import asyncio
import base64
import importlib
import inspect
import math
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from http.client import HTTPException
from ssl import SSLCertVerificationError, SSLContext
from typing import Any
from urllib.parse import quote_plus, urlencode

import msgspec
from aiokafka.abc import AbstractTokenProvider

_TIMEOUT_SECONDS = 10
_RETRY_SECONDS = 2
_RENEW_AT = 0.75  # of a token's life
_MOST_BYTES = 1024 * 1024


class TokenRefused(ConnectionError):
    """Raised when no token will come, however long we wait.

    It is an `OSError`, since any other error ends aiokafka's tasks.
    """


class _Grant(msgspec.Struct):
    """The token server's answer."""

    access_token: str
    expires_in: float = 60


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Follows no redirect, so that the secret goes only where it was told to."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        """Make no new request."""


class ClientCredentials:
    """OAuth 2.0's client-credentials grant (RFC 6749, section 4.4). Call it for a token."""

    def __init__(
        self, url: str, client_id: str, secret: str, form: Mapping[str, str], tls: SSLContext | None
    ) -> None:
        login = base64.b64encode(f"{quote_plus(client_id)}:{quote_plus(secret)}".encode())
        self._request = urllib.request.Request(
            url,
            urlencode({"grant_type": "client_credentials", **form}).encode(),
            {"Authorization": f"Basic {login.decode()}", "Accept": "application/json"},
        )
        handlers = _NoRedirects, urllib.request.HTTPSHandler(context=tls)
        self._open = urllib.request.build_opener(*handlers).open
        self._lock = threading.Lock()
        self._token, self._failure = "", ConnectionError()
        self._renew_at = self._expires_at = -math.inf

    def __call__(self) -> str:
        """Return a token, renewed if it is due. One that has not expired outlasts an outage."""
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    grant = self._ask()
                except ConnectionError as error:
                    self._failure, self._renew_at = error, time.time() + _RETRY_SECONDS
                else:
                    self._renew_at = now + _RENEW_AT * grant.expires_in
                    self._token, self._expires_at = grant.access_token, now + grant.expires_in
                    return self._token
            if time.time() >= self._expires_at:
                raise type(self._failure)(*self._failure.args)
            return self._token

    def _ask(self) -> _Grant:
        # No answer is quoted: it may hold a token, or repeat the secret.
        try:
            with self._open(self._request, timeout=_TIMEOUT_SECONDS) as answer:
                return msgspec.json.decode(answer.read(_MOST_BYTES), type=_Grant, strict=False)
        except urllib.error.HTTPError as error:
            if error.code >= 500 or error.code in (408, 429):
                raise ConnectionError(f"the token server answered {error.code}") from None
            raise TokenRefused(
                f"the token server answered {error.code}: check its URL, the client's id and "
                "secret, and the scope"
            ) from None
        except msgspec.DecodeError:
            raise TokenRefused("the token server's answer holds no access_token") from None
        except (OSError, HTTPException) as error:
            if isinstance(getattr(error, "reason", None), SSLCertVerificationError):
                raise TokenRefused("the token server's certificate is not trusted") from None
            raise ConnectionError("the token server is not answering") from None


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Gives aiokafka the tokens that `source` makes.

    `source` returns a token, or a tuple that begins with one. It may be a coroutine function.
    """

    def __init__(self, source: Callable[[], Any], extensions: Mapping[str, str]) -> None:
        self._source, self._extensions = source, dict(extensions)

    async def token(self) -> str:
        try:
            async with asyncio.timeout(2 * _TIMEOUT_SECONDS):
                found = await asyncio.to_thread(self._source)
                found = await found if inspect.isawaitable(found) else found
        except Exception as error:
            if isinstance(self._source, ClientCredentials):
                raise
            kind = ConnectionError if isinstance(error, OSError) else TokenRefused
            raise kind(f"the token provider raised {type(error).__name__}") from None
        token = found[0] if isinstance(found, tuple) and found else found
        if not (isinstance(token, str) and token):
            raise TokenRefused("the token provider must return the token as a string")
        return token

    def extensions(self) -> dict[str, str]:
        return self._extensions


def import_provider(path: str, extensions: Mapping[str, str]) -> TokenProvider:
    """Load the user's own source of tokens.

    `path` is MODULE:NAME, of a function, or of a class or object with a method `token`.
    """
    module, _, name = path.partition(":") if ":" in path else path.rpartition(".")
    found = getattr(importlib.import_module(module), name)
    found = found() if inspect.isclass(found) else found
    source = getattr(found, "token", found)
    if not callable(source):
        raise TypeError(f"{name} is not a function, and has no method `token`")
    return TokenProvider(source, {**getattr(found, "extensions", dict)(), **extensions})
