"""Kafka and Redis with TLS and passwords, all made on the fly."""

import secrets
from pathlib import Path
from urllib.parse import urlencode

from deploy.local import HOST, KafkaServer, RedisServer, free_port
from tests.support.certificates import make_certificates

SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


class SecureKafka(KafkaServer):
    """A broker whose `addresses` are PLAINTEXT, SSL, MTLS, SASL_SSL and SASL_PLAINTEXT.

    MTLS is SSL that demands the client certificate. Both SASL listeners take `username` and
    `password` by every one of `SASL_MECHANISMS`.
    """

    def __init__(self, directory: Path) -> None:
        self.username = "tester"
        self.password = secrets.token_hex(12)
        self.certificates = certificates = make_certificates(directory / "tls")
        keystore = directory / "tls" / "keystore.pem"
        keystore.write_text(
            certificates.server_key.read_text() + certificates.server_cert.read_text()
        )
        properties = {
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
