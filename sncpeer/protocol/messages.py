"""Control messages: msgpack maps, validated by pydantic.

Nothing here can name a packet. Unknown fields and unknown kinds are ignored, which is
how a later version adds to the protocol without breaking this one.
"""

from collections.abc import Iterable
from typing import Annotated, Any

import msgpack
from pydantic import Field, ValidationError

from sncpeer import limits
from sncpeer.coding.checksum import SEED_BYTES
from sncpeer.errors import ProtocolError
from sncpeer.protocol import fleet_messages
from sncpeer.protocol.fields import Addresses, Contacts, Message, Name, PeerId, Port

WIRE_VERSION = 1

SegmentIndex = Annotated[int, Field(ge=0, lt=limits.MAX_SEGMENTS)]
SegmentMap = Annotated[bytes, Field(max_length=limits.MAX_SEGMENTS // 8)]
BlockMap = Annotated[bytes, Field(max_length=limits.MAX_CLASSES // 8)]
Count = Annotated[int, Field(ge=0, le=limits.MAX_K)]
Seed = Annotated[bytes, Field(min_length=SEED_BYTES, max_length=SEED_BYTES)]


class Hello(Message):
    """The first message each way. The dialler speaks first."""

    version: int = WIRE_VERSION
    peer_id: PeerId
    addresses: Addresses = ()
    port: Port = 0  # if not 0: also try the address that you see, with this
    ready: bool = True  # has the manifest, and can take a subscription
    holder: bool = False  # has all of the content
    sated: bool = False  # wants nothing more, although it may be no holder
    needy: bool = False  # is cut off, and asks for a slot even if there is none
    refusal: str = Field(default="", max_length=32)
    contacts: Contacts = ()
    zone: Name = ""
    exact: bool = False  # asks for what it wants, and sends only what it is asked for
    mute: bool = False  # says nothing after subscribing


class Peers(Message):
    contacts: Contacts


class KeepAlive(Message):
    pass


class ManifestRequest(Message):
    start: int | None = Field(default=None, ge=0)  # version 1 gives none, and ignores it


class ManifestChunk(Message):
    data: bytes
    start: int | None = Field(default=None, ge=0)  # if the request gave one


class Terms(Message):
    """What a receiver expects of a link that goes by the clock, for all segments alike."""

    share: float = Field(ge=0, le=1)  # of each class
    dealers: int = Field(
        default=0, ge=0, le=limits.MAX_HOLDER_LINKS
    )  # holders that feed a crowd, or 0
    sole: bool = False  # the receiver has no other link


class Subscribe(Message):
    """Sent once. The receiver listens to every segment that `done` leaves out."""

    done: SegmentMap
    held: tuple[tuple[SegmentIndex, BlockMap], ...] = Field(
        default=(), max_length=limits.MAX_PARTIAL_SEGMENTS
    )
    terms: Terms
    front: SegmentIndex = 0  # from a holder: the segment that its neighbours have got to
    brought: SegmentMap = b""  # of those done: it had them before it joined
    skipped: SegmentMap = b""  # of those done: it does not have them, and wants none of them
    streams: bool = False  # whatever it finishes is skipped from then on
    intake: float = Field(default=0, ge=0, le=1e12)  # its download limit in packets a second, or 0


class Join(Message):
    """Asks for all of a segment that comes first-hand from this dealer, who may be the sender."""

    segment: SegmentIndex
    dealer: PeerId
    turn: int = Field(default=0, ge=0, le=255)  # deals of the segment that went before
    packets: Count = 0  # if not 0, the crowd has part of it: deal so many packets of the overlap
    dense: Count = 0  # of which so many mix the whole segment

    @property
    def name(self) -> bytes:
        """Of the deal, among those of its segment."""
        return self.dealer and self.dealer + bytes([self.turn])


class Ask(Message):
    """Asks for a number of packets. The sender chooses their classes."""

    segment: SegmentIndex
    packets: Count
    start: Count = 0  # how many were asked of others, so that senders take the classes in turn
    even: bool = False  # the receiver has nothing that this sender does not know of
    dense: Count = 0  # otherwise: how many of the packets should mix the whole segment


class Stop(Message):
    """Asks for whatever is left of a `Join` or an `Ask` to be handed back."""

    segment: SegmentIndex


class Paid(Message):
    """Ends a `Join` or an `Ask`: all that it will bring has come."""

    segment: SegmentIndex


class Pace(Message):
    """How fast the sender serves a typical link, and how far behind it is with first-hand ones."""

    rate: float = Field(ge=0, le=1e12)  # packets a second
    backlog: int = Field(default=0, ge=0, le=1 << 32)  # packets
    busy: bool = False  # it has other work to fill its uplink with


class Blame(Message):
    """Tells a dealer that this peer sends bad packets."""

    peer_id: PeerId


class Trouble(Message):
    """Why the sender cannot send: its disk is `hung` or `failed`, or its content `changed`."""

    cause: str = Field(max_length=32)


class Unsubscribe(Message):
    segment: SegmentIndex


class Resubscribe(Message):
    """The receiver threw packets away, so the sender's ledger of the segment is void."""

    segment: SegmentIndex
    held: BlockMap
    polluted: bool = False  # some came from this sender, and were bad


class ChecksumRequest(Message):
    segment: SegmentIndex
    seed: Seed
    borrow: bool = False  # checksums under another seed will do


class Checksums(Message):
    segment: SegmentIndex
    seed: Seed
    values: bytes


_KINDS: dict[type[Message], str] = {
    Hello: "hello",
    Peers: "peers",
    KeepAlive: "keep-alive",
    ManifestRequest: "manifest-request",
    ManifestChunk: "manifest-chunk",
    Terms: "terms",
    Subscribe: "subscribe",
    Join: "join",
    Ask: "ask",
    Stop: "stop",
    Paid: "paid",
    Pace: "pace",
    Blame: "blame",
    Trouble: "trouble",
    Unsubscribe: "unsubscribe",
    Resubscribe: "resubscribe",
    ChecksumRequest: "checksum-request",
    Checksums: "checksums",
    **fleet_messages.KINDS,
}
_MODELS = {kind: model for model, kind in _KINDS.items()}


def encode(message: Message) -> bytes:
    encoded: bytes = msgpack.packb([_KINDS[type(message)], message.model_dump()])
    return encoded


def decode(data: bytes | memoryview) -> Message:
    """Parse a message. One of an unknown kind comes back as a keep-alive."""
    try:
        parsed: Any = msgpack.unpackb(data, use_list=False, max_array_len=1024, max_map_len=64)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise ProtocolError("a control message is not msgpack") from None
    match parsed:
        case (str(kind), dict(fields)):
            try:
                return _MODELS.get(kind, KeepAlive).model_validate(fields)
            except ValidationError:
                raise ProtocolError(f"a {kind} message is malformed") from None
    raise ProtocolError("a control message has no kind")


def pack_bits(flags: Iterable[int]) -> bytes:
    """Flag i becomes bit i % 8 of byte i // 8. Trailing zero bytes are left out."""
    digits = bytes(flags).translate(b"0" + b"1" * 255)[::-1]
    number = int(digits or b"0", 2)
    return number.to_bytes((number.bit_length() + 7) // 8, "little")


def unpack_bits(bits: bytes, count: int) -> bytearray:
    """The first `count` flags, one byte each."""
    digits = f"{int.from_bytes(bits, 'little'):0{count}b}".encode()[::-1][:count]
    return bytearray(digits.translate(bytes.maketrans(b"01", b"\0\1")))
