"""A Redis client from a URL, of one server or of the Sentinels that name a primary."""

import ssl
from typing import Any
from urllib.parse import unquote, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry
from redis.sentinel import Sentinel

from stream_alloc.errors import UserError

# Calls block the event loop, so they must give up well inside a Kafka session.
_TIMEOUT_SECONDS, _SENTINEL_TIMEOUT_SECONDS = 3, 1
_SENTINEL_PORT = 26379
# The same rules on every Python, as for Kafka. The strict ones refuse many private authorities.
_TLS = {
    "ssl_exclude_verify_flags": [ssl.VERIFY_X509_STRICT],
    "ssl_include_verify_flags": [ssl.VERIFY_X509_PARTIAL_CHAIN],
}


def redis_client(url: str) -> Any:
    """Make a client for this URL. It connects on first use, and never retries by itself."""
    try:
        if url.partition("://")[0].endswith("+sentinel"):
            return _through_sentinels(url)
        tls = _TLS if url.startswith("rediss") else {}
        client = redis.Redis.from_url(url, **_patience(_TIMEOUT_SECONDS) | tls)
        client.connection_pool.make_connection()
    except UserError:
        raise
    except (ValueError, TypeError):
        # The cause is not quoted: it may hold part of a password.
        raise UserError(
            "the Redis URL is malformed; percent-encode any / ? # or @ in its password"
        ) from None
    return client


def _through_sentinels(url: str) -> Any:
    parts = urlsplit(url.replace("[", "%5B").replace("]", "%5D"))  # it takes only one IPv6 host
    login, at, hosts = parts.netloc.rpartition("@")
    name, _, database = parts.path.strip("/").partition("/")
    places = [urlsplit(f"//{unquote(host)}") for host in hosts.split(",")]
    if not name or not all(place.hostname for place in places):
        raise UserError("a Sentinel URL is redis+sentinel://HOST:PORT,HOST:PORT/PRIMARY_NAME")
    options = dict(parse_url(f"redis://{login}{at}primary/{int(database or 0)}?{parts.query}"))  # type: ignore[no-untyped-call]
    del options["host"]
    if parts.scheme.startswith("rediss"):
        options = {"ssl": True, **_TLS, **options}
    own = {key: options.pop(f"sentinel_{key}", None) for key in ("username", "password")}
    tls = {key: value for key, value in options.items() if key.startswith("ssl")}
    sentinels = Sentinel(
        [(str(place.hostname), place.port or _SENTINEL_PORT) for place in places],
        sentinel_kwargs=_patience(_SENTINEL_TIMEOUT_SECONDS) | own | tls,
    )
    client = sentinels.master_for(unquote(name), **_patience(_TIMEOUT_SECONDS) | options)
    client.connection_pool.make_connection()
    return client


def _patience(seconds: float) -> dict[str, Any]:
    return {
        "socket_timeout": seconds,
        "socket_connect_timeout": seconds,
        "retry": Retry(NoBackoff(), 0),
    }
