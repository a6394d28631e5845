"""TLS 1.3 for one swarm. Every member derives the same certificate, and trusts only that one."""

import datetime
import os
import ssl
import tempfile
from collections.abc import Callable
from dataclasses import dataclass

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from sncpeer.protocol import keys


@dataclass(frozen=True)
class Credentials:
    server_name: str
    client: ssl.SSLContext
    server: ssl.SSLContext


def credentials(secret: bytes) -> Credentials:
    key = Ed25519PrivateKey.from_private_bytes(keys.certificate_seed(secret))
    certificate = _certificate(key).public_bytes(serialization.Encoding.PEM)
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    contexts = _context(ssl.PROTOCOL_TLS_CLIENT), _context(ssl.PROTOCOL_TLS_SERVER)
    for context in contexts:
        context.load_verify_locations(cadata=certificate.decode())
        _load_identity(context, private + certificate)
    return Credentials(keys.server_name(secret), *contexts)


def front_door(find: Callable[[str], Credentials | None]) -> ssl.SSLContext:
    """A server context with no certificate, which hands over to the swarm that the client names."""

    def choose(
        connection: ssl.SSLObject | ssl.SSLSocket, name: str | None, _: object
    ) -> int | None:
        found = find(name or "")
        if found is None:
            return ssl.ALERT_DESCRIPTION_UNRECOGNIZED_NAME
        connection.context = found.server
        return None

    context = _context(ssl.PROTOCOL_TLS_SERVER)
    context.sni_callback = choose
    return context


def _context(protocol: ssl._SSLMethod) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # the certificate stands for a swarm, not for a host
    context.verify_mode = ssl.CERT_REQUIRED
    if protocol == ssl.PROTOCOL_TLS_SERVER:
        context.num_tickets = 0  # a ticket from one swarm must not open another on the same port
    return context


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


def _load_identity(context: ssl.SSLContext, pem: bytes) -> None:
    """The ssl module reads keys only by path. Where it can be, that is a file in memory."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        with open(os.memfd_create("sncpeer"), "wb", buffering=0) as memory:
            memory.write(pem)
            context.load_cert_chain(f"/proc/self/fd/{memory.fileno()}")
    else:
        with tempfile.NamedTemporaryFile(buffering=0) as file:
            file.write(pem)
            context.load_cert_chain(file.name)
