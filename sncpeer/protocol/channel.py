"""A channel's versions. Each is a swarm's id and a number, signed by the publisher.

The highest number holds. It is a time, so that a publisher needs no memory of earlier versions.
docs/internals/formats.md gives the bytes.
"""

from dataclasses import dataclass, field
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from sncpeer.errors import ProtocolError
from sncpeer.protocol import keys
from sncpeer.protocol.address import Address
from sncpeer.protocol.swarm_id import ChannelId, SwarmId

_FORMAT = b"\1"
_CONTEXT = b"sncpeer v1 announcement"
_NUMBER_BYTES, _SIGNATURE_BYTES = 8, 64


@dataclass(frozen=True)
class Announcement:
    number: int  # milliseconds since 1970
    swarm_id: SwarmId
    encoded: bytes = field(repr=False)

    @classmethod
    def open(cls, encoded: bytes, public_key: bytes) -> Self:
        """Raises ProtocolError unless that key has signed it."""
        body, signature = encoded[:-_SIGNATURE_BYTES], encoded[-_SIGNATURE_BYTES:]
        try:
            Ed25519PublicKey.from_public_bytes(public_key).verify(signature, _CONTEXT + body)
        except (InvalidSignature, ValueError):
            raise ProtocolError(
                "it announced a version that the publisher has not signed"
            ) from None
        number = int.from_bytes(body[1 : 1 + _NUMBER_BYTES])
        try:
            if body[:1] == _FORMAT and number < 1 << 63:
                return cls(number, SwarmId.parse(body[1 + _NUMBER_BYTES :].decode()), encoded)
        except ValueError:
            pass
        raise ProtocolError("it announced a version that needs a newer sncpeer")


class Publisher:
    def __init__(self, user_key: bytes, name: str) -> None:
        self._seed = keys.channel_seed(user_key, name)
        self._key = Ed25519PrivateKey.from_private_bytes(self._seed)

    def channel_id(self, addresses: tuple[Address, ...], trackers: tuple[str, ...]) -> ChannelId:
        public_key = self._key.public_key().public_bytes_raw()
        return ChannelId(public_key, keys.channel_secret(self._seed), addresses, trackers)

    def swarm_secret(self, digest: bytes) -> bytes:
        """The same content in two channels makes two swarms."""
        return keys.swarm_secret(self._seed, digest)

    def announce(self, number: int, swarm_id: SwarmId) -> Announcement:
        body = _FORMAT + number.to_bytes(_NUMBER_BYTES) + swarm_id.encode().encode()
        return Announcement(number, swarm_id, body + self._key.sign(_CONTEXT + body))
