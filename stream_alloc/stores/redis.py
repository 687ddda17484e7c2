"""A store that workers share: one Redis hash for each shard."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import redis
from redis import exceptions
from redis.backoff import NoBackoff
from redis.retry import Retry

from stream_alloc.engine.state import Shard
from stream_alloc.errors import UserError
from stream_alloc.stores.base import StoreUnavailable, Superseded

# Calls block the event loop, so they must give up well inside a Kafka session.
_TIMEOUT_SECONDS = 3
_REVISION = b"#"
_PASSING_TROUBLE = (
    exceptions.ConnectionError,
    exceptions.TimeoutError,
    exceptions.ReadOnlyError,
    exceptions.OutOfMemoryError,
    exceptions.MasterDownError,
)

# The first line has Redis refuse the whole script, never half of it, when it is out of memory.
# Rows go in slices because Lua's stack is small.
_WRITE = """#!lua
if (redis.call('HGET', KEYS[1], '#') or '') ~= ARGV[1] then return 0 end
local function apply(command, from, to)
    for first = from, to, 2000 do
        redis.call(command, KEYS[1], unpack(ARGV, first, math.min(first + 1999, to)))
    end
end
apply('HSET', 3, 2 + ARGV[2])
apply('HDEL', 3 + ARGV[2], #ARGV)
return 1
"""


class RedisStore:
    def __init__(self, url: str, experiment_name: str) -> None:
        try:
            self._client = redis.Redis.from_url(
                url,
                socket_timeout=_TIMEOUT_SECONDS,
                socket_connect_timeout=_TIMEOUT_SECONDS,
                retry=Retry(NoBackoff(), 0),
            )
            self._client.connection_pool.make_connection()
        except (ValueError, TypeError):
            # The cause is not quoted: it may hold part of a password.
            raise UserError(
                "the Redis URL is malformed; percent-encode any / ? # or @ in its password"
            ) from None
        self._prefix = f"stream-alloc:{experiment_name}:"

    def shard(self, name: str) -> Shard:
        return _RedisShard(self._client, self._prefix + name)

    def close(self) -> None:
        self._client.close()


class _RedisShard:
    """Each write leaves a random revision, which every later read and write must find."""

    def __init__(self, client: Any, key: str) -> None:
        self._client, self._key = client, key
        self._write = client.register_script(_WRITE)
        with _translated_errors():
            self._revision = client.hget(key, _REVISION)

    def read(self, keys: Sequence[bytes]) -> Sequence[bytes | None]:
        with _translated_errors():
            rows: list[bytes | None] = self._client.hmget(self._key, [*keys, _REVISION])
        if rows.pop() != self._revision:
            raise Superseded(self._key)
        return rows

    def write(self, changes: Mapping[bytes, bytes | None]) -> None:
        revision = secrets.token_bytes(12)
        kept, deleted = [_REVISION, revision], []
        for key, value in changes.items():
            if value is None:
                deleted.append(key)
            else:
                kept += key, value
        with _translated_errors():
            written = self._write([self._key], [self._revision or b"", len(kept), *kept, *deleted])
        if not written:
            raise Superseded(self._key)
        self._revision = revision


@contextmanager
def _translated_errors() -> Iterator[None]:
    try:
        yield
    except (exceptions.AuthenticationError, exceptions.NoPermissionError):
        raise UserError("Redis refused the user name or password, or their rights") from None
    except _PASSING_TROUBLE as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise UserError(f"Redis's certificate is not trusted: {error}") from None
        raise StoreUnavailable(f"Redis: {error}") from None
    except exceptions.ResponseError as error:
        if str(error).startswith(("BUSY", "MISCONF", "NOREPLICAS")):
            raise StoreUnavailable(f"Redis: {error}") from None
        raise
