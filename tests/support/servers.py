"""Kafka and Redis with TLS, passwords or a replica, all made on the fly."""

import secrets
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlencode

import redis

from deploy.local import HOST, KafkaServer, Proxy, RedisServer, free_port
from tests.support.certificates import make_certificates
from tests.support.site import eventually
from tests.support.tokens import AUDIENCE, ISSUER, TokenServer

SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


@contextmanager
def thrown_away(server):
    """Runs a server whose data nobody needs afterwards, and so spares it a clean shutdown."""
    try:
        yield server.start()
    finally:
        server.kill()


class SecureKafka(KafkaServer):
    """A broker whose `addresses` are PLAINTEXT, SSL, MTLS, SASL_SSL and SASL_PLAINTEXT.

    MTLS is SSL that demands the client certificate. Both SASL listeners take `username` and
    `password` by every one of `SASL_MECHANISMS`. OAUTH is SASL_SSL that takes the signed tokens of
    `tokens`, and closes a connection when its token expires.
    """

    def __init__(self, directory: Path) -> None:
        self.username = "tester"
        self.password = secrets.token_hex(12)
        self.certificates = certificates = make_certificates(directory / "tls")
        keystore = directory / "tls" / "keystore.pem"
        keystore.write_text(
            certificates.server_key.read_text() + certificates.server_cert.read_text()
        )
        self.tokens = TokenServer(certificates)
        keys = directory / "tls" / "keys.json"
        keys.write_text(self.tokens.public_keys)
        self.tuning += (f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys.as_uri()}",)
        oauth = "org.apache.kafka.common.security.oauthbearer.OAuthBearer"
        listener = "listener.name.oauth"
        properties = {
            f"{listener}.sasl.enabled.mechanisms": "OAUTHBEARER",
            f"{listener}.oauthbearer.sasl.jaas.config": f"{oauth}LoginModule required;",
            f"{listener}.oauthbearer.sasl.server.callback.handler.class": (
                f"{oauth}ValidatorCallbackHandler"
            ),
            f"{listener}.oauthbearer.connections.max.reauth.ms": 3_600_000,
            "sasl.oauthbearer.jwks.endpoint.url": keys.as_uri(),
            "sasl.oauthbearer.expected.audience": AUDIENCE,
            "sasl.oauthbearer.expected.issuer": ISSUER,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": keystore,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": certificates.ca,
            "listener.name.mtls.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": ",".join(SASL_MECHANISMS),
        } | {
            f"listener.name.{listener}.{mechanism.lower()}.sasl.jaas.config": self._jaas(mechanism)
            for listener in ("sasl_ssl", "sasl_plaintext")
            for mechanism in SASL_MECHANISMS
        }
        super().__init__(
            directory,
            properties=properties,
            listeners={
                "SSL": "SSL",
                "MTLS": "SSL",
                "SASL_SSL": "SASL_SSL",
                "OAUTH": "SASL_SSL",
                "SASL_PLAINTEXT": "SASL_PLAINTEXT",
            },
            scram_users={self.username: self.password},
        )

    def _jaas(self, mechanism: str) -> str:
        package = "org.apache.kafka.common.security"
        if mechanism != "PLAIN":
            return f"{package}.scram.ScramLoginModule required;"
        return f'{package}.plain.PlainLoginModule required user_{self.username}="{self.password}";'


class SecureRedis(RedisServer):
    """A Redis that wants `password`: over TLS at `tls_url`, in the clear at `url`."""

    def __init__(self, directory: Path) -> None:
        self.username = "default"
        self.certificates = certificates = make_certificates(directory / "tls")
        self.tls_port = free_port()
        options = {
            "tls-port": self.tls_port,
            "tls-cert-file": certificates.server_cert,
            "tls-key-file": certificates.server_key,
            "tls-ca-cert-file": certificates.ca,
            "tls-auth-clients": "optional",
        }
        super().__init__(directory, password=secrets.token_hex(12), options=options)

    @property
    def tls_url(self) -> str:
        """Holds the password and the authority, so redis-py needs nothing else."""
        query = urlencode({"ssl_ca_certs": self.certificates.ca})
        return f"rediss://:{self.password}@{HOST}:{self.tls_port}/0?{query}"


class RedisPair:
    """A primary and its replica behind the one address in `url`, as a managed service has them."""

    def __init__(self, directory: Path, password: str | None = None) -> None:
        options = {"repl-diskless-sync-delay": 0} | ({"masterauth": password} if password else {})
        self.primary, self.replica = (
            RedisServer(directory / name, password=password, options=options) for name in "ab"
        )
        self._front = Proxy(self.primary.port)
        self.url = self.primary.url.replace(self.primary.address, self._front.address)

    def __enter__(self):
        with ExitStack() as stack:
            for each in (self.primary, self.replica, self._front):
                stack.enter_context(each)
            self._follow()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def fail_over(self):
        """In good order. Connections that are open stay with the old primary."""
        call(self.primary, "FAILOVER")
        eventually(lambda: call(self.replica, "INFO")["role"] == "master", "the failover")
        self._swap()
        self._wait_for_replica()

    def kill_primary(self):
        """What had not reached the replica is lost."""
        self.primary.kill()
        call(self.replica, "REPLICAOF", "NO", "ONE")
        self._swap()
        self.replica.start()
        self._follow()

    def _swap(self):
        self.primary, self.replica = self.replica, self.primary
        self._front.target = self.primary.port

    def _follow(self):
        call(self.replica, "REPLICAOF", HOST, self.primary.port)
        self._wait_for_replica()

    def _wait_for_replica(self):
        def is_online():
            with suppress(redis.ConnectionError):
                return call(self.primary, "INFO").get("slave0", {}).get("state") == "online"

        eventually(is_online, "the replica")


class SentinelServer(RedisServer):
    """Watches `primary` under the name "main", and wants a password of its own."""

    def __init__(self, directory: Path, primary: RedisServer) -> None:
        super().__init__(directory, password=secrets.token_hex(12))
        self._lines = [f"bind {HOST}", f"port {self.port}", f"requirepass {self.password}"]
        self._lines.append(f"sentinel monitor main {HOST} {primary.port} 1")
        self._lines.append(f"sentinel auth-pass main {primary.password}")
        self._lines.append("sentinel down-after-milliseconds main 2000")

    def _prepare(self) -> list[str]:
        config = self.directory / "sentinel.conf"
        config.write_text("\n".join(self._lines))
        return ["redis-server", str(config), "--sentinel"]


def call(server: RedisServer, *command):
    with redis.Redis.from_url(server.url) as client:
        return client.execute_command(*command)
