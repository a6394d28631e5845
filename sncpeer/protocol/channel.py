"""What a channel's publisher signs: its history, and the announcement of its live version.

The *live* version is the one that every follower should have in place. A *held* one is fetched, and
put in place only by the *canaries*. Release 0.2 knows announcements alone, so it sees a version
only once that is live. docs/internals/formats.md gives the bytes.
"""

from dataclasses import dataclass, field
from typing import Annotated, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec import DecodeError, Meta, Struct, msgpack

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.protocol.fields import Name, Number
from sncpeer.protocol.swarm_id import SwarmId

FORMAT = b"\1"
ANNOUNCEMENT_CONTEXT, HISTORY_CONTEXT = b"sncpeer v1 announcement", b"sncpeer v1 history"
NUMBER_BYTES, _SIGNATURE_BYTES = 8, 64
_NEWER = "it announced a version that needs a newer sncpeer"


@dataclass(frozen=True)
class Announcement:
    number: int
    swarm_id: SwarmId
    encoded: bytes = field(repr=False)

    @classmethod
    def open(cls, encoded: bytes, public_key: bytes) -> Self:
        """Raises ProtocolError unless that key has signed it."""
        body = _verified(encoded, ANNOUNCEMENT_CONTEXT, public_key)
        try:
            if (number := int.from_bytes(body[:NUMBER_BYTES])) < 1 << 63:
                return cls(number, SwarmId.parse(body[NUMBER_BYTES:].decode()), encoded)
        except ValueError:
            pass
        raise ProtocolError(_NEWER)


class Version(Struct, frozen=True, omit_defaults=True):
    number: Number  # a later version has a higher one
    id: Annotated[str, Meta(max_length=limits.MAX_ID_LENGTH)]  # of its swarm
    time: Number  # in milliseconds since 1970, by the publisher's clock; it is only shown
    label: Name = ""
    files: Number = 0
    size: Number = 0
    restores: Number = 0  # the number of the version that this is a rollback to
    was_live: bool = True

    def __post_init__(self) -> None:
        SwarmId.parse(self.id)

    def __repr__(self) -> str:
        return f"Version({self.number})"  # the id is a credential

    @property
    def swarm_id(self) -> SwarmId:
        return SwarmId.parse(self.id)

    @property
    def digest(self) -> bytes:
        return self.swarm_id.digest


class HistoryFields(Struct, omit_defaults=True):
    number: Number
    name: Name
    versions: Annotated[tuple[Version, ...], Meta(max_length=limits.MAX_VERSIONS)]
    announcement: bytes = b""
    held: Number = 0
    canaries: Annotated[tuple[Name, ...], Meta(max_length=limits.MAX_CANARIES)] = ()


@dataclass(frozen=True)
class History:
    number: int = 0  # a later history has a higher one
    name: str = ""  # of the channel
    versions: tuple[Version, ...] = ()  # the latest first
    live: Version | None = None
    held: Version | None = None
    canaries: tuple[str, ...] = ()
    announcement: bytes = field(default=b"", repr=False)
    encoded: bytes = field(default=b"", repr=False)  # empty if only the announcement is known

    @classmethod
    def open(cls, encoded: bytes, public_key: bytes) -> Self:
        """Raises ProtocolError unless that key has signed it."""
        body = _verified(encoded, HISTORY_CONTEXT, public_key)
        try:
            given = msgpack.decode(body, type=HistoryFields)
            signed, by_number = given.announcement, {each.number: each for each in given.versions}
            live = by_number[Announcement.open(signed, public_key).number] if signed else None
            held = by_number[given.held] if given.held else None
        except (DecodeError, KeyError):
            raise ProtocolError(_NEWER) from None
        return cls(
            given.number, given.name, given.versions, live, held, given.canaries, signed, encoded
        )

    def after(self, announcement: Announcement) -> "History":
        """What follows from this history and a bare announcement, as release 0.2 passes on."""
        number = announcement.number
        live = self.find(number) or Version(number, announcement.swarm_id.encode(), number)
        earlier = [each for each in self.versions if each.number < number]
        versions = live, *earlier[: limits.MAX_VERSIONS - 1]
        return History(0, self.name, versions, live, announcement=announcement.encoded)

    @property
    def rank(self) -> tuple[int, int, bytes]:
        """The highest holds."""
        return self.live.number if self.live else 0, self.number, self.encoded

    @property
    def newest(self) -> Version | None:
        """The version that is being sent out."""
        return self.held or self.live

    def version_for(self, name: str) -> Version | None:
        """The one that the machine of that name should have in place."""
        return self.held if name in self.canaries else self.live

    def wants(self, digest: bytes) -> bool:
        """Whether that content is live or held."""
        return any(each.digest == digest for each in (self.live, self.held) if each)

    def find(self, number: int) -> Version | None:
        return next((each for each in self.versions if each.number == number), None)


def _verified(encoded: bytes, context: bytes, public_key: bytes) -> bytes:
    body, signature = encoded[:-_SIGNATURE_BYTES], encoded[-_SIGNATURE_BYTES:]
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, context + body)
    except (InvalidSignature, ValueError):
        raise ProtocolError("it announced a version that the publisher has not signed") from None
    if body[:1] != FORMAT:
        raise ProtocolError(_NEWER)
    return body[1:]
