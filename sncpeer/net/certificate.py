"""TLS 1.3 for one swarm. Every member derives the same certificate, and trusts only that one."""

import datetime
from dataclasses import dataclass, field

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from sncpeer.protocol import keys


@dataclass(frozen=True)
class Credentials:
    server_name: str
    certificate: bytes
    pem: bytes = field(repr=False)  # the private key, then the certificate


def credentials(secret: bytes) -> Credentials:
    key = Ed25519PrivateKey.from_private_bytes(keys.certificate_seed(secret))
    certificate = _certificate(key).public_bytes(serialization.Encoding.PEM)
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return Credentials(keys.server_name(secret), certificate, private + certificate)


def _certificate(key: Ed25519PrivateKey) -> x509.Certificate:
    """Fixed fields and a deterministic signature give every member the same bytes."""
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "sncpeer")])
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(1)
        .not_valid_before(datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC))
        .not_valid_after(datetime.datetime(9999, 12, 31, 23, 59, 59, tzinfo=datetime.UTC))
        .sign(key, None)
    )
