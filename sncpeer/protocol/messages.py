"""Control messages: msgpack maps, which msgspec checks as it decodes them.

Unknown fields and unknown kinds are ignored, which is how a later version adds to the protocol
without breaking this one.
"""

from collections.abc import Iterable
from typing import Annotated, NamedTuple

from msgspec import DecodeError, Meta, Raw, msgpack

from sncpeer import limits
from sncpeer.coding.checksum import SEED_BYTES
from sncpeer.errors import ProtocolError
from sncpeer.protocol import bits, fleet_messages
from sncpeer.protocol.fields import Contact, Contacts, Message, Name, PeerId, Port, Word
from sncpeer.protocol.packing import NEVER, PLAIN, Mode

WIRE_VERSION = 1

SegmentIndex = Annotated[int, Meta(ge=0, lt=limits.MAX_SEGMENTS)]
SegmentMap = Annotated[bytes, Meta(max_length=limits.MAX_SEGMENTS // 8)]
BlockMap = Annotated[bytes, Meta(max_length=limits.MAX_CLASSES // 8)]
Block = Annotated[int, Meta(ge=0, lt=1 << 32)]
Count = Annotated[int, Meta(ge=0, le=limits.MAX_CLASS_SIZE)]
Members = Annotated[bytes, Meta(max_length=limits.MAX_CLASS_SIZE // 8)]
Sample = Annotated[bytes, Meta(max_length=limits.MAX_SAMPLE_BYTES)]
Holders = Annotated[int, Meta(ge=1, le=limits.MAX_LINKS)]
# So many packets, from before this block. The holder is the so-manyth, of so many that are asked.
OfferRequest = tuple[Count, Block, Holders, Holders]
Offset = Annotated[int, Meta(ge=0)]
Packing = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]  # or a wish
Ticket = Annotated[int, Meta(ge=0, lt=1 << 32)]
Claim = Annotated[int, Meta(ge=0, lt=1 << 62)]
Share = Annotated[float, Meta(ge=0, le=1)]
Seed = Annotated[bytes, Meta(min_length=SEED_BYTES, max_length=SEED_BYTES)]


class Packets(NamedTuple):
    """One frame's worth: mixes of a block or, if `first` is given, a run of its members."""

    block: Block
    amount: Count
    first: Count | None
    packing: Packing = PLAIN

    @property
    def members(self) -> int:
        return 0 if self.first is None else ((1 << self.amount) - 1) << self.first


class Rank(NamedTuple):
    """Short of full rank: the members that its packets are, or else a few mixes' coefficients."""

    block: Block
    rank: Count
    members: Members = b""
    sample: Sample = b""
    packing: Packing = PLAIN


class Hello(Contact, frozen=True):
    """The first message each way. The dialler speaks first."""

    version: int = WIRE_VERSION
    port: Port = 0  # if not 0: also try the address that you see, with this
    ready: bool = True  # has the manifest, and can take a subscription
    holder: bool = False  # has all of the content
    sated: bool = False  # wants nothing more, although it may be no holder
    needy: bool = False  # is cut off, and asks for a slot even if there is none
    refusal: Word = ""
    contacts: Contacts = ()
    new: bool = False  # is making its first links, and asks for a slot in the same way
    informed: bool = False  # tells its ranks, orders what it wants, and sends what is ordered
    mute: bool = False  # says nothing after subscribing
    zero_bytes: Offset = 0  # in pages of zeros, within the blocks that have other bytes too
    has_base: bool = False  # it can send differences from an earlier version
    content: Annotated[bytes, Meta(max_length=36)] = b""  # its manifest's digest and length


class Peers(Message, frozen=True):
    contacts: Contacts


class KeepAlive(Message, frozen=True, omit_defaults=True):
    rest: bool = False  # on a fleet's link: once both have said so, these may be far apart


class ManifestRequest(Message, frozen=True):
    start: Offset | None = None  # 0.1 gives none, and ignores it
    stop: Offset | None = None  # on an informed link, which may then ask again


class ManifestChunk(Message, frozen=True):
    data: bytes
    start: Offset | None = None  # if the request gave one


class BlockIndex(NamedTuple):
    """What it takes to find a block's packets in older data, and to tell whether that pays."""

    block: Block
    sums: bytes  # a rolling checksum for each packet
    base_sums: bytes  # and for each of its base, or none
    packed: Share  # of its size, that it would take compressed
    delta: Share  # and as a difference from its base


class IndexRequest(Message, frozen=True):
    blocks: Annotated[tuple[Block, ...], Meta(max_length=limits.MAX_INDEX_BLOCKS)]


class Index(Message, frozen=True):
    """The answer. It leaves out the blocks of which the sender knows nothing."""

    blocks: Annotated[tuple[BlockIndex, ...], Meta(max_length=limits.MAX_INDEX_BLOCKS)]


class Terms(Message, frozen=True):
    """What a receiver expects of a blind link, for all segments alike."""

    share: Share  # of each class
    dealers: Count = 0  # holders that feed a crowd, or 0
    sole: bool = False  # the receiver has no other link


class Subscribe(Message, frozen=True):
    """Sent once. The receiver listens to every segment that `done` leaves out."""

    done: SegmentMap
    terms: Terms
    held: Annotated[
        tuple[tuple[SegmentIndex, BlockMap], ...], Meta(max_length=limits.MAX_PARTIAL_SEGMENTS)
    ] = ()
    skipped: SegmentMap = b""  # of those done: it does not have them, and wants none of them
    streams: bool = False  # whatever it finishes is skipped from then on


class Blocks(Message, frozen=True):
    """Bit maps of blocks from `first` on, with which an informed link begins."""

    first: Block
    held: bytes
    wanted: bytes
    compress: Mode = NEVER
    based: bytes = b""  # those whose base it has
    # Blocks of which it has these members from older data.
    known: Annotated[
        tuple[tuple[Block, Members], ...], Meta(max_length=limits.MAX_PARTIAL_BLOCKS)
    ] = ()


class Update(Message, frozen=True, omit_defaults=True):
    """All that one end of an informed link has to say at one time."""

    ranks: tuple[Rank, ...] = ()
    promises: tuple[Packets, ...] = ()  # it will send these as if the other had ordered them
    meshed: bool | None = None  # we are linked to most of a small swarm, so promises suit it
    orders: tuple[Packets, ...] = ()
    cancelled: tuple[Packets, ...] = ()  # its own orders, which it would like declined
    declined: tuple[Packets, ...] = ()  # the other's orders, which it will not answer
    unable: tuple[Packets, ...] = ()  # likewise, as it cannot make that packing of the block
    compress: Mode | None = None
    lost_base: bool = False
    offer_requests: tuple[OfferRequest, ...] = ()
    offers: tuple[Packets, ...] = ()  # one for each request; of no packets if there are none
    has_offers: bool = False  # it refused a request, and would now have something
    dealing: bool | None = None  # it begins, or ceases, to take orders only for what it offers
    importers: Annotated[tuple[tuple[int, int], ...], Meta(max_length=limits.ZONE_SHARES)] = ()
    shares: int | None = None  # across a border: a bit for each share that it imports


class Claims(Message, frozen=True, omit_defaults=True):
    """Who reads which blocks from a URL, and the digests of those that have been read."""

    ticket: Ticket  # the sender's
    claims: Annotated[
        tuple[tuple[Block, Claim, bytes], ...], Meta(max_length=limits.MAX_CLAIMS_SENT)
    ] = ()
    names: Annotated[
        tuple[tuple[Ticket, Name], ...], Meta(max_length=limits.MAX_STATUSES_SENT)
    ] = ()
    has_more: bool = False  # of the table with which a link begins
    wants_more: bool = False


class Suspects(Message, frozen=True):
    """Tells a holder who sends bad packets. Each list replaces the last."""

    peer_ids: Annotated[tuple[PeerId, ...], Meta(max_length=limits.MAX_LINKS)]


class Trouble(Message, frozen=True):
    """Why the sender cannot send: its disk is `hung` or `failed`, or its content `changed`."""

    cause: Word


class Unsubscribe(Message, frozen=True):
    segment: SegmentIndex


class Resubscribe(Message, frozen=True):
    """The receiver threw packets away, so the sender's ledger of the segment is void."""

    segment: SegmentIndex
    held: BlockMap
    polluted: bool = False  # some came from this sender, and were bad


class ChecksumRequest(Message, frozen=True):
    segment: SegmentIndex
    seed: Seed
    borrow: bool = False  # checksums under another seed will do


class Checksums(Message, frozen=True):
    segment: SegmentIndex
    seed: Seed
    values: bytes


_KINDS: dict[type[Message], str] = {
    Hello: "hello",
    Peers: "peers",
    KeepAlive: "keep-alive",
    ManifestRequest: "manifest-request",
    ManifestChunk: "manifest-chunk",
    IndexRequest: "index-request",
    Index: "index",
    Terms: "terms",
    Subscribe: "subscribe",
    Blocks: "blocks",
    Update: "update",
    Claims: "claims",
    Suspects: "suspects",
    Trouble: "trouble",
    Unsubscribe: "unsubscribe",
    Resubscribe: "resubscribe",
    ChecksumRequest: "checksum-request",
    Checksums: "checksums",
    **fleet_messages.KINDS,
}
_ENVELOPE = msgpack.Decoder(tuple[str, Raw])
_DECODERS = {kind: msgpack.Decoder(model) for model, kind in _KINDS.items()}


def encode(message: Message) -> bytes:
    return msgpack.encode((_KINDS[type(message)], message))


def decode(data: bytes | memoryview) -> Message:
    """Parse a message. One of an unknown kind comes back as a keep-alive."""
    kind = "control"
    try:
        name, fields = _ENVELOPE.decode(data)
        kind = name if name in _DECODERS else _KINDS[KeepAlive]
        return _DECODERS[kind].decode(fields)
    except (ValueError, RecursionError, DecodeError):
        raise ProtocolError(f"a {kind} message is malformed") from None


def pack_bits(flags: Iterable[int]) -> bytes:
    """Flag i becomes bit i % 8 of byte i // 8. Trailing zero bytes are left out."""
    return bits.to_bytes(bits.from_flags(bytes(flags)))


def unpack_bits(packed: bytes, count: int) -> bytearray:
    """The first `count` flags, one byte each."""
    digits = f"{bits.from_bytes(packed):0{count}b}".encode()[::-1][:count]
    return bytearray(digits.translate(bytes.maketrans(b"01", b"\0\1")))
