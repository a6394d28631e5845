"""Everything that derives from a swarm's secret.

Each value has its own BLAKE3 key derivation context, so none tells anything about the secret or
about another. The contexts are part of the protocol.
"""

from blake3 import blake3

SECRET_BYTES = 16


def swarm_secret(user_key: bytes, digest: bytes) -> bytes:
    """The same user and content give the same swarm. The content alone does not open it."""
    # The digest has a fixed length, so no two pairs are joined into the same bytes.
    return _derive("swarm secret", digest + user_key, SECRET_BYTES)


def url_secret(user_key: bytes, name: str) -> bytes:
    """For the machines that fetch one URL, whichever version each finds there."""
    return _derive("url secret", blake3(name.encode()).digest() + user_key, SECRET_BYTES)


def channel_seed(user_key: bytes, name: str) -> bytes:
    """The private key that signs a channel's versions. It also stands in for the user's key."""
    encoded = name.encode()
    return _derive("channel seed", len(encoded).to_bytes(2) + encoded + user_key, 32)


def channel_secret(seed: bytes) -> bytes:
    return _derive("channel secret", seed, SECRET_BYTES)


def fleet_secret(secret: bytes) -> bytes:
    """For the links that carry statuses and versions, which have a server name of their own."""
    return _derive("fleet secret", secret, SECRET_BYTES)


def certificate_seed(secret: bytes) -> bytes:
    """The private key of the certificate that every member shows."""
    return _derive("certificate seed", secret, 32)


def server_name(secret: bytes) -> str:
    """The TLS server name, sent in clear, by which one port tells its swarms apart."""
    return f"{_derive('server name', secret, 16).hex()}.sncpeer.invalid"


def discovery_key(secret: bytes) -> bytes:
    """What trackers, the DHT and mDNS see. It has the length of a BitTorrent info hash."""
    return _derive("discovery key", secret, 20)


def _derive(purpose: str, material: bytes, length: int) -> bytes:
    return blake3(material, derive_key_context=f"sncpeer v1 {purpose}").digest(length)
