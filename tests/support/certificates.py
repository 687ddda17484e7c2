"""A throwaway certificate authority, with a server and a client certificate."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from deploy.local import HOST


@dataclass(frozen=True)
class Certificates:
    """Paths of PEM files."""

    ca: Path
    server_cert: Path
    server_key: Path
    client_cert: Path
    client_key: Path


def make_certificates(directory: Path) -> Certificates:
    directory.mkdir(parents=True, exist_ok=True)
    authority = _private_authority()
    ca = directory / "ca.pem"
    authority.cert_pem.write_to_path(ca)
    server = _write(authority.issue_cert(HOST, "localhost"), directory / "server")
    client = _write(authority.issue_cert("client.test"), directory / "client")
    return Certificates(ca, *server, *client)


def _private_authority() -> trustme.CA:
    """Like the one that `openssl req -x509` makes, it has no key usage."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=A private authority")
    validity = (now - timedelta(days=1), now + timedelta(days=30))
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, *validity)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    return trustme.CA.from_pem(certificate.public_bytes(serialization.Encoding.PEM), _pem(key))


def _pem(key) -> bytes:
    """Kafka reads only PKCS #8 keys."""
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _write(leaf: trustme.LeafCert, stem: Path) -> tuple[Path, Path]:
    cert, key = stem.with_suffix(".pem"), stem.with_suffix(".key")
    leaf.cert_chain_pems[0].write_to_path(cert)
    key.write_bytes(_pem(serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None)))
    return cert, key
