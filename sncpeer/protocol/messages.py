"""Control messages: msgpack maps, validated by pydantic.

Unknown fields and unknown kinds are ignored, which is how a later version adds to the protocol
without breaking this one.
"""

from collections.abc import Iterable
from typing import Annotated, Any

import msgpack
from pydantic import Field, ValidationError

from sncpeer import limits
from sncpeer.coding.checksum import SEED_BYTES
from sncpeer.errors import ProtocolError
from sncpeer.protocol import bits, fleet_messages
from sncpeer.protocol.fields import Addresses, Contacts, Message, Name, PeerId, Port

WIRE_VERSION = 1

SegmentIndex = Annotated[int, Field(ge=0, lt=limits.MAX_SEGMENTS)]
SegmentMap = Annotated[bytes, Field(max_length=limits.MAX_SEGMENTS // 8)]
BlockMap = Annotated[bytes, Field(max_length=limits.MAX_CLASSES // 8)]
Block = Annotated[int, Field(ge=0, lt=1 << 32)]
Count = Annotated[int, Field(ge=0, le=limits.MAX_CLASS_SIZE)]
Members = Annotated[bytes, Field(max_length=limits.MAX_CLASS_SIZE // 8)]
Sample = Annotated[bytes, Field(max_length=limits.MAX_SAMPLE_BYTES)]
Holders = Annotated[int, Field(ge=1, le=limits.MAX_HOLDER_LINKS)]
# So many packets, from before this block. The holder is the so-manyth, of so many that are asked.
OfferRequest = tuple[Count, Block, Holders, Holders]
Packets = tuple[Block, Count, Count | None]  # a block, how many, and the first if they are uncoded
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
    new: bool = False  # is making its first links, and asks for a slot in the same way
    informed: bool = False  # tells its ranks, orders what it wants, and sends what is ordered
    mute: bool = False  # says nothing after subscribing


class Peers(Message):
    contacts: Contacts


class KeepAlive(Message):
    pass


class ManifestRequest(Message):
    start: int | None = Field(default=None, ge=0)  # 0.1 gives none, and ignores it
    stop: int | None = Field(default=None, ge=0)  # on an informed link, which may then ask again


class ManifestChunk(Message):
    data: bytes
    start: int | None = Field(default=None, ge=0)  # if the request gave one


class Terms(Message):
    """What a receiver expects of a blind link, for all segments alike."""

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
    skipped: SegmentMap = b""  # of those done: it does not have them, and wants none of them
    streams: bool = False  # whatever it finishes is skipped from then on


class Blocks(Message):
    """Bit maps of blocks from `first` on, with which an informed link begins."""

    first: Block
    held: bytes
    wanted: bytes
    age: float = Field(default=0, ge=0, allow_inf_nan=False)  # seconds since it began to fetch


class Update(Message):
    """All that one end of an informed link has to say at one time."""

    # With the members that those packets are, or else the coefficients of a few mixes of them.
    ranks: tuple[tuple[Block, Count, Members, Sample], ...] = ()
    orders: tuple[Packets, ...] = ()
    cancelled: tuple[Packets, ...] = ()  # its own orders, which it would like declined
    declined: tuple[Packets, ...] = ()  # the other's orders, which it will not answer
    offer_requests: tuple[OfferRequest, ...] = ()
    offers: tuple[Packets, ...] = ()  # one for each request; of no packets if there are none
    has_offers: bool = False  # it refused a request, and would now have something
    dealing: bool | None = None  # it begins, or ceases, to take orders only for what it offers
    importers: tuple[tuple[int, int], ...] = Field(default=(), max_length=limits.ZONE_SHARES)
    shares: int | None = None  # across a border: a bit for each share that it imports


class Suspects(Message):
    """Tells a holder who sends bad packets. Each list replaces the last."""

    peer_ids: tuple[PeerId, ...] = Field(max_length=limits.MAX_HOLDER_LINKS)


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
    Blocks: "blocks",
    Update: "update",
    Suspects: "suspects",
    Trouble: "trouble",
    Unsubscribe: "unsubscribe",
    Resubscribe: "resubscribe",
    ChecksumRequest: "checksum-request",
    Checksums: "checksums",
    **fleet_messages.KINDS,
}
_MODELS = {kind: model for model, kind in _KINDS.items()}


def encode(message: Message) -> bytes:
    # Updates are most of all messages, and most of their fields are empty.
    fields = message.model_dump(exclude_defaults=isinstance(message, Update))
    encoded: bytes = msgpack.packb([_KINDS[type(message)], fields])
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
    return bits.to_bytes(bits.from_flags(bytes(flags)))


def unpack_bits(packed: bytes, count: int) -> bytearray:
    """The first `count` flags, one byte each."""
    digits = f"{bits.from_bytes(packed):0{count}b}".encode()[::-1][:count]
    return bytearray(digits.translate(bytes.maketrans(b"01", b"\0\1")))
