"""What to order next, without a swarm."""

from collections import Counter
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sncpeer import gf
from sncpeer.coding.buffer import mix_rows
from sncpeer.coding.burst import unit_rows
from sncpeer.protocol.messages import Packets
from sncpeer.swarm.informed.choice import BlockRank, Position, Ranks, new_packets, next_order
from sncpeer.swarm.informed.orders import LinkSpeed, Order, OrderState

SIZE, FRAME, ALL = 16, 4, (1 << 100) - 1


def ranks(**blocks):
    made = Ranks(SIZE)
    for name, told in blocks.items():
        made.tell(int(name[1:]), BlockRank(told) if isinstance(told, int) else told)
    return made


def holding(rows, on_order=b""):
    basis = gf.Basis(SIZE)
    basis.add(rows)
    return Position(basis, basis.rank + len(on_order) // SIZE, 0, on_order)


def mixes(count, rows=None, seed=0):
    random = Random(seed)
    if rows is None:
        return random.randbytes(count * SIZE)
    return mix_rows(random.randbytes(count * len(rows) // SIZE), rows, SIZE)


def order(theirs, begun=(), others=(), new=ALL, seed=0, least=1):
    return next_order(theirs, others, dict(begun), new, range(least, FRAME + 1), Random(seed))


@pytest.mark.parametrize(
    ("theirs", "held", "on_order", "amount"),
    [(9, 2, 0, 4), (9, 2, 5, 2), (9, 4, 5, 0), (3, 8, 0, 0), (16, 13, 2, 1), (16, 12, 4, 0)],
)
def test_by_ranks_alone_just_what_is_sure_to_be_new_is_ordered(theirs, held, on_order, amount):
    ours = holding(mixes(held), mixes(on_order, seed=1))
    assert order(ranks(b3=theirs), {3: ours}, new=0) == (
        Packets(3, amount, None) if amount else None
    )


@pytest.mark.parametrize(("theirs", "held", "amount"), [(9, 6, 0), (9, 5, 4), (16, 14, 2)])
def test_a_short_order_waits_unless_it_finishes_the_block(theirs, held, amount):
    ordered = order(ranks(b3=theirs), {3: holding(mixes(held))}, new=0, least=FRAME)
    assert ordered == (Packets(3, amount, None) if amount else None)


@given(st.integers(0, 6), st.integers(1, 6), st.integers(0, 6), st.integers(0, 2**32))
def test_a_sample_shows_how_much_is_new_whatever_the_ranks(shared, only_ours, only_theirs, seed):
    rows = mixes(shared + only_ours + only_theirs, seed=seed)
    ours = holding(rows[: (shared + only_ours) * SIZE])
    theirs = rows[only_ours * SIZE :]
    rank = shared + only_theirs
    told = BlockRank(rank, 0, mixes(8, theirs, seed + 1) if rank else b"")
    assert new_packets(told, ours, SIZE) == min(only_theirs, SIZE - ours.rank)


def test_what_is_on_order_from_one_neighbour_is_not_ordered_again_from_its_twin():
    theirs = mixes(3)
    twin = BlockRank(3, 0, mixes(3, theirs, 1))
    assert new_packets(twin, holding(mixes(5, seed=2)), SIZE) == 3
    assert new_packets(twin, holding(mixes(5, seed=2), mixes(2, theirs, 3)), SIZE) == 1


def test_uncoded_packets_are_ordered_by_name_while_all_of_ours_are_uncoded():
    ours = holding(unit_rows(SIZE, 4, 2))
    ours.members = 0b110000
    assert order(ranks(b0=BlockRank(4, 0b11110000)), {0: ours}) == Packets(0, 2, 6)
    assert order(ranks(b0=BlockRank(2, 0b110000)), {0: ours}, new=0) is None
    assert order(ranks(b0=BlockRank(4, 0b11110000)), {0: holding(mixes(2))}, new=0) == Packets(
        0, 4, None
    )


def test_the_block_is_drawn_at_random_from_among_the_rarest():
    theirs, others = ranks(b1=5, b2=5, b3=5), [ranks(b1=2), ranks(b1=9, b4=9)]
    drawn = Counter(order(theirs, others=others, seed=seed).block for seed in range(100))
    assert drawn.keys() == {2, 3}
    assert min(drawn.values()) > 30


def test_of_whole_blocks_too_the_rarest_come_first():
    theirs, other = Ranks(SIZE), Ranks(SIZE)
    theirs.held, other.held = ALL, ALL & ~(0b11 << 70)
    assert {order(theirs, others=[other], seed=seed).block for seed in range(20)} == {70, 71}


def test_no_block_is_begun_that_the_window_has_no_room_for():
    assert order(ranks(b1=5, b2=16), new=0b001) is None
    assert order(ranks(b1=5, b2=16), new=0b010).block == 1


def test_a_long_link_gets_more_and_more_orders_and_a_late_answer_earns_no_longer_frame():
    speed, now = LinkSpeed(), 0.0
    for _ in range(4):
        packets = Packets(0, speed.frame, None)
        orders = [Order(packets, b"", now, now, speed.delivered, False, now)] * speed.depth
        now += 1
        for each in orders:
            speed.answered(each, True, 1, 8, now)
    assert (speed.frame, speed.depth > 30) == (8, True)
    late = Order(packets, b"", now, now, speed.delivered, False, now, OrderState.CANCELLED)
    speed.answered(late, False, 1, 32, now + 1)
    assert speed.frame == 8
