"""What to order next from one neighbour. Pure functions of what we hold and what we were told.

A neighbour of rank s has at least s - r new packets for a peer of rank r. Two peers' mixes seldom
span the same space, so it often has more, even when its rank is the lower. Its sample shows that:
if the coefficients of a few of its mixes would raise our rank, so will as many fresh mixes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from random import Random
from typing import NamedTuple

from sncpeer import gf
from sncpeer.coding.buffer import mix_rows
from sncpeer.coding.burst import unit_rows
from sncpeer.protocol import bits
from sncpeer.protocol.messages import Packets
from sncpeer.protocol.packing import PLAIN, fits, is_wish
from sncpeer.swarm.holding.segment import member_rows

_DRAWN_FROM = 16  # of the rarest blocks that we have not begun, the first so many


class BlockRank(NamedTuple):
    """Where a neighbour stands in one block. Short of full rank it gives members or a sample."""

    rank: int = 0
    members: int = 0  # a bit for each, if its packets can all be had uncoded
    sample: bytes = b""  # otherwise the coefficients of a few mixes of them
    packing: int = PLAIN


@dataclass(slots=True)
class Position:
    """Where we shall stand in one block, once all that is on order has come."""

    basis: gf.Basis  # of the packets that have come
    rank: int = 0
    members: int = 0  # a bit for each packet that is uncoded
    expected: bytes = b""  # coefficients like those of the packets on order
    packing: int = PLAIN  # or a wish, until some packets have come

    @property
    def is_uncoded(self) -> bool:
        """If so we know just which members we lack, and can order them by name."""
        return self.members.bit_count() == self.rank


NOTHING = BlockRank()


class Ranks(dict[int, BlockRank]):
    """What a neighbour has told us, by block."""

    def __init__(self, size: int) -> None:
        self.whole = BlockRank(size, bits.span(0, size))
        self.held = 0  # a bit for each block that it has verified
        self.wanted = 0
        self.partial: set[int] = set()  # the blocks that it is receiving
        self.packs = False  # it sends and takes packed blocks
        self.based = 0  # a bit for each block whose base it has
        self.known: dict[int, int] = {}  # the members of a block that it has from older data
        self.unable: dict[int, int] = {}  # a packing of a block that it cannot make

    def __missing__(self, block: int) -> BlockRank:
        told = self[block] = self.whole if self.held >> block & 1 else NOTHING
        return told

    def tell(self, block: int, told: BlockRank) -> None:
        if told.rank == self.whole.rank:
            told = self.whole
            self.held |= 1 << block
            self.wanted &= ~(1 << block)
        elif self[block] is self.whole:
            self.held &= ~(1 << block)
        self[block] = told
        if told is self.whole or not told.rank:
            self.partial.discard(block)
        else:
            self.partial.add(block)

    def forget(self, block: int) -> None:
        """We have the block, so all that matters now is whether the neighbour has it."""
        self.unable.pop(block, None)
        if block not in self.partial:
            self.pop(block, None)


def next_order(
    ranks: Ranks,
    others: Sequence[Ranks],
    begun: Mapping[int, Position],
    new: int,
    amounts: range,
    random: Random,
    start: Callable[[int], Position | None] = lambda _: None,
) -> Packets | None:
    """Up to a frame of something new, in the block that the fewest others could give us.

    `begun` has the blocks that we are receiving, and `new` a bit for each that we may begin.
    `amounts` runs up to a frame, from the fewest packets worth ordering unless they end a block.
    `start` says where we stand in a block that is not begun.
    """
    size, frame, ranked = ranks.whole.rank, amounts[-1], []
    blocks = [*begun, *(block for block in ranks.partial if new >> block & 1)]
    if whole := ranks.held & new:
        blocks.append(_rare_block(whole, others, random))
    for block in blocks:
        ours = begun.get(block)
        rank, lacking = (ours.rank, ~ours.members * ours.is_uncoded) if ours else (0, 0)
        if ranks[block].rank and rank < size:
            # The fraction breaks ties, in favour of blocks that we have begun.
            suppliers = (random.random() + (not rank)) / 2
            # A whole copy is better spent on a block that no other has begun.
            least = 0 if ranks[block] is ranks.whole else rank
            for other in others:
                told = other[block]
                suppliers += told.rank > least or told.members & lacking > 0
            ranked.append((suppliers, block))
    for _, block in sorted(ranked):
        told, ours = ranks[block], begun.get(block) or start(block)
        if (packing := packing_for(ranks, block, ours)) is None:
            continue
        amount = new_packets(told, ours, size)
        if amount < min(amounts[0], size - (ours.rank if ours else 0)):
            continue
        if told.members and (ours is None or ours.is_uncoded):
            members = told.members & ~(ours.members if ours else 0)
            return Packets(block, *_run(members, size, frame, random), packing)
        return Packets(block, min(frame, amount), None, packing)
    return None


def packing_for(ranks: Ranks, block: int, ours: Position | None) -> int | None:
    """The packing or wish to order the block in. None if the neighbour has none that will do."""
    told, wanted = ranks[block], ours.packing if ours else PLAIN
    if told is not ranks.whole:
        # If it is receiving the block plain for reasons of its own, we wait until it can pack it.
        is_forced = is_wish(wanted) and (block in ranks.known or not ranks.packs)
        return told.packing if fits(told.packing, wanted) and not is_forced else None
    if wanted == PLAIN or (ranks.packs and ranks.unable.get(block) != wanted):
        return wanted
    return PLAIN if is_wish(wanted) else None


def new_packets(told: BlockRank, ours: Position | None, size: int) -> int:
    """How many packets of a block the neighbour is known to have that would be new to us."""
    if ours is None or not (told.rank and ours.rank):
        return told.rank
    if told.members and ours.is_uncoded:
        return (told.members & ~ours.members).bit_count()
    together = told.rank
    if together < size:
        together = max(together, ours.basis.rank_with(ours.expected + _sample(told, size)))
    return max(0, together - ours.rank)


def expected_rows(told: BlockRank, packets: Packets, size: int, random: Random) -> bytes:
    """Coefficients that would add to our rank just as the answer to this order will."""
    if packets.first is not None:
        return unit_rows(size, packets.first, packets.amount)
    if told.rank == size:
        return random.randbytes(packets.amount * size)
    if told.members:
        return mix_rows(random.randbytes(packets.amount * told.rank), _sample(told, size), size)
    return told.sample[: packets.amount * size]


def _sample(told: BlockRank, size: int) -> bytes:
    return told.sample or member_rows(size, told.members)


def _run(members: int, size: int, frame: int, random: Random) -> tuple[int, int]:
    """Its length and first member. It is from a random place, so that neighbours can trade."""
    start = random.randrange(0, size, frame)
    first = bits.lowest(members >> start << start or members)
    return min(frame, bits.run_length(members, first)), first


def _rare_block(blocks: int, others: Sequence[Ranks], random: Random) -> int:
    """One of these blocks that few others hold, found without looking at each."""
    if not others:  # with nobody to trade with, the disks' own order is the best
        return bits.lowest(blocks)
    for other in others:
        blocks = blocks & ~other.held or blocks
    return random.choice(list(islice(bits.each(blocks), _DRAWN_FROM)))
