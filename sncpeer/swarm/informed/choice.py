"""What to order next from one neighbour. Pure functions of what we hold and what we were told."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from random import Random

from sncpeer.swarm import bits
from sncpeer.swarm.informed.orders import Packets

SLACK = 2  # packets that are ordered beyond what the ranks prove to be new
_DRAWN_FROM = 16  # of the rarest blocks that we have not begun, the first so many


@dataclass(slots=True)
class Position:
    """Where a peer stands in one block."""

    rank: int = 0
    support: int = 0  # a bit for each member that has gone into any of its packets
    uncoded: bool = True  # its packets are just those members, and can be ordered by name


NOTHING = Position()


class Stock(dict[int, Position]):
    """What a neighbour has told us. Indexed by block, it gives the neighbour's position there."""

    def __init__(self, size: int) -> None:
        self.whole = Position(size, bits.span(0, size))
        self.held = 0  # a bit for each block that it has verified
        self.wanted = 0
        self.partial: set[int] = set()  # the blocks that it is receiving
        self.exchanged: dict[int, int] = {}  # packets that went either way, or are on order
        self.spent: dict[int, int] = {}  # its rank when it last sent us something useless

    def __missing__(self, block: int) -> Position:
        position = self[block] = self.whole if self.held >> block & 1 else NOTHING
        return position

    def tell(self, block: int, position: Position) -> None:
        if position.rank == self.whole.rank:
            position = self.whole
            self.held |= 1 << block
            self.wanted &= ~(1 << block)
        elif self[block] is self.whole:
            self.held &= ~(1 << block)
        self[block] = position
        if position is self.whole or not position.rank:
            self.partial.discard(block)
        else:
            self.partial.add(block)

    def forget(self, block: int) -> None:
        """Drop what is only of use while we are receiving the block."""
        self.exchanged.pop(block, None)
        self.spent.pop(block, None)
        if block not in self.partial:
            self.pop(block, None)


def next_order(
    stock: Stock,
    others: Sequence[Stock],
    begun: Mapping[int, Position],
    new: int,
    frame: int,
    random: Random,
) -> Packets | None:
    """Up to a frame of something new, in the block that the fewest others could give us.

    `begun` has the blocks that we are receiving, with all that is on order counted as come.
    `new` has a bit for each block that we may begin.
    """
    blocks = [*begun, *(block for block in stock.partial if new >> block & 1)]
    if whole := stock.held & new:
        blocks.append(_rare_block(whole, others, random))
    best, least = None, len(others) + 1.0
    for block in blocks:
        ours = begun.get(block, NOTHING)
        if stock[block].rank and new_packets(stock, block, ours):
            rank, rivals = ours.rank, random.random()
            for other in others:
                rivals += other[block].rank > rank
            if rivals < least:
                best, least = block, rivals
    return None if best is None else _packets(stock, best, begun.get(best, NOTHING), frame, random)


def new_packets(stock: Stock, block: int, ours: Position) -> int:
    """How many packets of the block are worth ordering from that neighbour."""
    theirs = stock[block]
    outside = (theirs.support & ~ours.support).bit_count()
    if theirs.uncoded and ours.uncoded:
        return outside
    # The two of us together cannot have more packets than members went into them.
    most = outside + ours.support.bit_count() - ours.rank
    if most <= 0 or stock.spent.get(block) == theirs.rank:
        return 0
    sure = theirs.rank - ours.rank
    if outside:
        sure = max(sure, 1, theirs.rank * outside // theirs.support.bit_count())
    # Two peers' mixes seldom span the same space, so a little more is likely to be new. That
    # cannot be so of what has gone between the two of us.
    likely = min(theirs.rank - ours.rank + SLACK, theirs.rank - stock.exchanged.get(block, 0))
    return max(0, min(max(sure, likely), most))


def _packets(stock: Stock, block: int, ours: Position, frame: int, random: Random) -> Packets:
    theirs = stock[block]
    if not (theirs.uncoded and ours.uncoded):
        return Packets(block, min(frame, new_packets(stock, block, ours)), None)
    # Neighbours that order different members can trade them afterwards.
    members, start = theirs.support & ~ours.support, random.randrange(0, stock.whole.rank, frame)
    first = bits.lowest(members >> start << start or members)
    return Packets(block, min(frame, bits.run_length(members, first)), first)


def _rare_block(blocks: int, others: Iterable[Stock], random: Random) -> int:
    """One of these blocks that few others hold, found without looking at each."""
    for other in others:
        blocks = blocks & ~other.held or blocks
    return random.choice(list(islice(bits.each(blocks), _DRAWN_FROM)))


import json, os
X = json.loads(os.environ.get("X", "{}"))
