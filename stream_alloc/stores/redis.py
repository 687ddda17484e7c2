"""A store that workers share: one Redis hash for each shard."""

import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from redis import exceptions

from stream_alloc.engine.state import Rows, Shard
from stream_alloc.errors import UserError
from stream_alloc.stores.base import StoreUnavailable, Superseded, WriteRefused
from stream_alloc.stores.redis_clients import redis_client

_REVISION = b"#"
_OUTAGES = (exceptions.ConnectionError, exceptions.TimeoutError, exceptions.MasterDownError)
_REFUSALS = (exceptions.ReadOnlyError, exceptions.OutOfMemoryError)
_CLUSTER_ERRORS = (exceptions.AskError, exceptions.ClusterDownError)
_NOT_SUPPORTED = {
    "cluster": "Redis is in cluster mode, which is not supported: use one primary, with or "
    "without Sentinel, or RocksDB",
    "sentinel": "that is a Sentinel's address: use redis+sentinel://HOST:PORT/PRIMARY_NAME",
}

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
_PROVE_WRITE = """#!lua
redis.call('HSET', KEYS[1], '#', '')
return redis.call('HDEL', KEYS[1], '#')
"""


@dataclass
class _PendingRead:
    """A read of some fields of one hash, and its answer once it has been sent."""

    key: str
    fields: list[bytes]
    answer: list[bytes | None] | None = None


class RedisStore:
    """Keeps checkpoints in Redis, and sends the reads of many shards in one round trip."""

    def __init__(self, url: str, experiment_name: str) -> None:
        self.client = redis_client(url)
        self._prefix = f"stream-alloc:{experiment_name}:"
        self._write = self.client.register_script(_WRITE)
        self._refused: list[object] = []  # the arguments of the last write, if it was refused
        self._unsent: list[_PendingRead] = []
        self._is_known = False

    def shard(self, name: str) -> Shard:
        return _RedisShard(self, self._prefix + name)

    def check(self) -> None:
        """Prove that a write works, with one as large as the last that was refused.

        A request counts toward Redis's memory, so a small one would prove nothing.
        """
        with self.translated_errors():
            self.client.eval(_PROVE_WRITE, 1, self._prefix + "check", *self._refused)
        self._refused = []

    def close(self) -> None:
        self.client.close()

    def keys(self) -> list[str]:
        """List the experiment's keys. Its name holds no colon, and nothing that a pattern reads."""
        with self.translated_errors():
            return sorted({key.decode() for key in self.client.scan_iter(f"{self._prefix}*", 1000)})

    def request(self, key: str, fields: list[bytes]) -> _PendingRead:
        request = _PendingRead(key, fields)
        self._unsent.append(request)
        return request

    def answer(self, request: _PendingRead) -> list[bytes | None]:
        """Return a read's answer. The first that is wanted sends every read so far."""
        if request.answer is None:
            requests = [request, *(each for each in self._unsent if each is not request)]
            self._unsent = []
            with self.translated_errors(), self.client.pipeline(transaction=False) as pipeline:
                for each in requests:
                    pipeline.hmget(each.key, each.fields)
                # Its own error would quote the keys, which hold subjects' ids.
                answers = pipeline.execute(raise_on_error=False)
                for each, answer in zip(requests, answers, strict=True):
                    if isinstance(answer, Exception):
                        raise answer
                    each.answer = answer
        assert request.answer
        return request.answer

    def write(self, key: str, arguments: list[object]) -> bool:
        try:
            with self.translated_errors():
                return bool(self._write([key], arguments))
        except WriteRefused:
            self._refused = arguments
            raise

    @contextmanager
    def translated_errors(self) -> Iterator[None]:
        try:
            if not self._is_known:
                self._refuse_other_modes()
            yield
        except (exceptions.AuthenticationError, exceptions.NoPermissionError):
            raise UserError("Redis refused the user name or password, or their rights") from None
        except exceptions.RedisError as error:
            # After a failover the address leads elsewhere, while this connection stays as it is.
            self.client.connection_pool.disconnect()
            raise _translate(error) from None

    def _refuse_other_modes(self) -> None:
        with suppress(exceptions.ResponseError):  # a user may lack the right to ask
            about = self.client.info("server")
            if refusal := _NOT_SUPPORTED.get(about.get("redis_mode", about.get("server_mode"))):
                raise UserError(refusal)
        self._is_known = True


class _RedisShard:
    """One hash. Each write leaves a random revision, which later reads and writes must find."""

    def __init__(self, store: RedisStore, key: str) -> None:
        self._store, self._key = store, key
        with store.translated_errors():
            self._revision = store.client.hget(key, _REVISION)

    def request(self, keys: Sequence[bytes]) -> Callable[[], Rows]:
        return partial(self._rows, self._store.request(self._key, [*keys, _REVISION]))

    def write(self, changes: Mapping[bytes, bytes | None]) -> None:
        revision = secrets.token_bytes(12)
        kept, deleted = [_REVISION, revision], []
        for key, value in changes.items():
            if value is None:
                deleted.append(key)
            else:
                kept += key, value
        if not self._store.write(self._key, [self._revision or b"", len(kept), *kept, *deleted]):
            raise Superseded(self._key)
        self._revision = revision

    def _rows(self, request: _PendingRead) -> Rows:
        *rows, revision = self._store.answer(request)
        if revision != self._revision:
            raise Superseded(self._key)
        return rows


def _translate(error: exceptions.RedisError) -> Exception:
    text = str(error)
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return UserError(f"Redis's certificate is not trusted: {text}")
    if isinstance(error, _CLUSTER_ERRORS) or "cluster mode" in text:
        return UserError(_NOT_SUPPORTED["cluster"])
    if text.startswith("No master found"):  # the rest describes the Sentinels' connections
        if "AuthenticationError" in text:
            return UserError("a Sentinel refused the URL's sentinel_username or sentinel_password")
        return StoreUnavailable("Redis: no Sentinel names a primary of that name")
    if isinstance(error, _REFUSALS) or text.startswith(("MISCONF", "NOREPLICAS")):
        return WriteRefused(f"Redis refuses writes: {text}")
    if isinstance(error, _OUTAGES) or text.startswith(("BUSY", "UNBLOCKED")):
        return StoreUnavailable(f"Redis: {text}")
    return error
