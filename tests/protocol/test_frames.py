from contextlib import suppress
from itertools import islice
from pathlib import Path

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

from sncpeer import limits
from sncpeer.coding.burst import Burst
from sncpeer.coding.spec import DEFAULT_CODE, parse_code
from sncpeer.errors import ProtocolError
from sncpeer.protocol import fleet_messages, frames, messages
from sncpeer.protocol.fields import Contact
from sncpeer.protocol.frames import Data, Header
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.manifest import check_limits
from sncpeer.protocol.messages import Packets, Rank
from sncpeer.protocol.names import Tree
from sncpeer.protocol.packing import FROM_BASE, packing_of

SAMPLE = Path(__file__).parents[1] / "samples" / "wire-v1.bin"
LAYOUT = Layout(2000, parse_code("chunked:k=8,d=4+bridge:size=8"), 64)
PEER, SEED = bytes(range(16)), bytes(range(32))
CONTACTS = (Contact(peer_id=PEER, addresses=(("192.0.2.1", 7420), ("a.example", 1))),)
CONVERSATION = [
    messages.Hello(peer_id=PEER, addresses=(("2001:db8::1", 7420),), port=1, contacts=CONTACTS),
    messages.ManifestRequest(),
    messages.ManifestChunk(data=b"manifest"),
    messages.Subscribe(done=b"\x01", held=((1, b"\x02"),), terms=messages.Terms(0.25, 1)),
    Data(1, Burst(0, 2, None, memoryview(bytes(range(128))), 1), first_hand=True, checked=True),
    Data(3, Burst(2, 1, bytes(range(8)), memoryview(bytes(range(64))))),
    messages.Terms(share=1, sole=True),
    messages.Unsubscribe(segment=1),
    messages.Resubscribe(segment=2, held=b"", polluted=True),
    messages.ChecksumRequest(segment=2, seed=SEED),
    messages.Checksums(segment=2, seed=SEED, values=bytes(96)),
    messages.Peers(contacts=CONTACTS),
    messages.KeepAlive(),
]
# Release 0.2 said more, to peers that asked it to. We never do, and ignore the rest.
FROM_0_2 = [
    messages.Hello(peer_id=PEER, zone="eu-1"),
    messages.Hello(peer_id=PEER, mute=True, contacts=(structs.replace(CONTACTS[0], zone="b"),)),
    messages.ManifestRequest(start=5),
    messages.ManifestChunk(data=b"est", start=5),
    messages.Subscribe(done=b"", terms=messages.Terms(share=1)),
    messages.KeepAlive(),
    messages.KeepAlive(),
]
INFORMED = [
    messages.Hello(peer_id=PEER, new=True, informed=True),
    messages.ManifestRequest(start=16384, stop=32768),
    messages.Blocks(first=0, held=b"\1", wanted=b"\6"),
    messages.Update(
        ranks=(Rank(1, 2, b"\5"), Rank(2, 1, b"", b"\1\2\3\4")),
        promises=(Packets(3, 2, 0),),
        orders=(Packets(0, 2, 1), Packets(1, 3, None)),
        cancelled=(Packets(0, 2, 1),),
        declined=(Packets(2, 1, None),),
        offer_requests=((2, 8, 1, 2),),
        offers=(Packets(3, 2, 0),),
        has_offers=True,
        dealing=True,
        importers=((7, 1),),
        shares=5,
    ),
    Data(0, Burst(1, 1, bytes(range(4)), memoryview(bytes(range(64)))), dry=True),
    Data(1, Burst(0, 1, None, memoryview(bytes(range(64))), 3), progress=4),
    messages.Suspects(peer_ids=(PEER,)),
]
WIDE, PACKING = Layout(4000, LAYOUT.code, 128), packing_of(64, 10, 12345)
PACKED = [
    messages.Hello(peer_id=PEER, informed=True, has_base=True),
    messages.IndexRequest(blocks=(1, 2)),
    messages.Index(blocks=(messages.BlockIndex(1, SEED, SEED[::-1], 0.5, 0.25),)),
    messages.Blocks(0, b"", b"\7", compress="always", based=b"\2", known=((2, b"\5"),)),
    messages.Update(
        ranks=(Rank(1, 1, b"\1", b"", PACKING),),
        orders=(Packets(1, 2, None, FROM_BASE),),
        unable=(Packets(1, 2, 0, PACKING),),
        compress="never",
        lost_base=True,
    ),
    Data(0, Burst(1, 1, bytes(range(4)), memoryview(bytes(range(64)))), packing=PACKING),
    Data(0, Burst(1, 2, None, memoryview(bytes(range(128))), 2), packing=PACKING),
]
STATUS = fleet_messages.Status(
    key=PEER[:8],
    sequence=9,
    name="n",
    zone="z",
    version=7,
    state="failed",
    done=1,
    total=2,
    rate=3,
    reason="why",
    hook="running",
    gone=True,
)
FLEET = [
    messages.Hello(peer_id=PEER, sated=True),
    messages.Subscribe(done=b"\7", terms=messages.Terms(share=1), skipped=b"\2", streams=True),
    fleet_messages.Greeting(
        peer_id=PEER,
        addresses=(("a.example", 1),),
        port=2,
        ancestors=(PEER,),
        anchored=True,
        needy=True,
        refusal="full",
        contacts=CONTACTS,
        announcement=b"signed",
    ),
    fleet_messages.Lineage(ancestors=(PEER,), anchored=False),
    fleet_messages.Watch(on=True),
    fleet_messages.Statuses(statuses=(STATUS,), whole=True),
    fleet_messages.Heard(),
    fleet_messages.Tally(version=7, finished=3),
    fleet_messages.Announce(announcement=b"signed"),
]


def write(conversation):
    return b"".join(
        b"".join(frames.data_frame(each)) if isinstance(each, Data) else frames.control_frame(each)
        for each in conversation
    )


def read(stream, layout=LAYOUT):
    view = memoryview(stream)
    while len(view) >= frames.HEADER_BYTES:
        header, view = Header.parse(view[: frames.HEADER_BYTES]), view[frames.HEADER_BYTES :]
        if header.lacks_packing:
            header = header.with_packing(view[: frames.PACKING_BYTES], layout)
            view = view[frames.PACKING_BYTES :]
        size = header.body_bytes(layout)
        assert size <= max(2 * limits.MAX_BURST_BYTES, limits.MAX_RUN_BYTES)
        if size > len(view):
            return
        body, view = view[:size], view[size:]
        yield messages.decode(body) if header.kind == frames.CONTROL else header.data(body, layout)


def test_version_1_of_the_wire_is_frozen():
    assert list(read(SAMPLE.read_bytes())) == CONVERSATION
    assert list(read(write(CONVERSATION))) == CONVERSATION


def test_what_release_0_2_says_to_any_peer_is_still_understood():
    said = read(SAMPLE.with_name("wire-v1-asking.bin").read_bytes())
    assert list(islice(said, len(FROM_0_2))) == FROM_0_2


def test_what_was_added_for_informed_links_is_frozen():
    assert list(read(SAMPLE.with_name("wire-v1-informed.bin").read_bytes())) == INFORMED
    assert list(read(write(INFORMED))) == INFORMED


def test_what_was_added_for_packed_blocks_is_frozen():
    assert list(read(SAMPLE.with_name("wire-v1-packed.bin").read_bytes(), WIDE)) == PACKED
    assert list(read(write(PACKED), WIDE)) == PACKED


@pytest.mark.parametrize(("width", "method"), [(0, 1), (128, 1), (64, 0), (64, 3), (64, 8)])
def test_a_frame_in_a_packing_that_cannot_be_is_refused(width, method):
    data = Data(
        0, Burst(1, 1, None, memoryview(bytes(width))), packing=packing_of(width, method, 1)
    )
    with pytest.raises(ProtocolError, match="packing"):
        list(read(write([data]), WIDE))


def test_what_was_added_for_updates_and_fleets_is_frozen():
    assert list(read(SAMPLE.with_name("wire-v1-fleet.bin").read_bytes())) == FLEET
    assert list(read(write(FLEET))) == FLEET


def test_unknown_kinds_and_fields_are_ignored():
    assert messages.decode(msgpack.packb(["later", {"a": 1}])) == messages.KeepAlive()
    later = msgpack.packb(["unsubscribe", {"segment": 3, "later": 1}])
    assert messages.decode(later) == messages.Unsubscribe(segment=3)


@pytest.mark.parametrize(
    "message",
    [
        ["terms", {"share": float("nan")}],
        ["unsubscribe", {"segment": -1}],
        ["hello", {"peer_id": PEER, "addresses": [["\x1b[2J", 1]]}],
        ["hello", {"peer_id": PEER, "addresses": [["a", 1]] * 9}],
        ["peers", {"contacts": [{"peer_id": PEER, "addresses": []}] * 33}],
        ["peers", {"contacts": [{"peer_id": PEER, "addresses": [["a", 0]]}]}],
        ["blocks", {"first": 0, "held": b"", "wanted": b"", "compress": "often"}],
        ["update", {"orders": [[0, 5000, None]]}],
        ["update", {"ranks": [[-1, 1, b"", b""]]}],
        [1, 2],
    ],
)
def test_malformed_messages_are_refused(message):
    with pytest.raises(ProtocolError):
        messages.decode(msgpack.packb(message))


@given(st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 255)), min_size=1, max_size=8))
def test_a_damaged_stream_gives_whole_frames_or_a_protocol_error(damage):
    stream = bytearray(write(CONVERSATION))
    for at, value in damage:
        stream[at % len(stream)] = value
    with suppress(ProtocolError):
        for frame in read(stream):
            if isinstance(frame, Data):
                size = LAYOUT.code.sizes[frame.burst.class_index]
                assert len(frame.burst.rows(size)) == frame.burst.count * size


@given(st.lists(st.booleans(), max_size=70))
def test_bit_maps_round_trip(flags):
    assert list(messages.unpack_bits(messages.pack_bits(flags), len(flags))) == flags


@given(
    st.one_of(st.integers(0, 1 << 26), st.integers(0, 1 << 36)),
    st.sampled_from([DEFAULT_CODE, "dense:k=1000", "chunked:k=8192,d=32"]),
)
def test_any_length_has_a_layout_with_little_padding(size, spec):
    layout = Layout.for_content(size, parse_code(spec))
    assert layout.segment_bytes <= limits.MAX_SEGMENT_BYTES
    assert layout.packet_bytes <= limits.MAX_PACKET_BYTES
    assert 0 <= layout.blocks * layout.block_bytes - size < layout.block_bytes


def test_four_tebibytes_are_within_the_limits():
    size = 4 << 40
    tree = Tree(b"big\0", bytes(4), b"\0", size.to_bytes(8, "little"))
    layout = Layout.for_content(size, parse_code(DEFAULT_CODE))
    check_limits(tree, layout)
    subscription = messages.Subscribe(
        done=b"\xff" * (layout.segments // 8), terms=messages.Terms(share=1)
    )
    assert len(messages.encode(subscription)) < limits.MAX_CONTROL_BYTES
