"""Where we stand in each block that we are receiving, counting what is on order as come."""

from sncpeer import gf
from sncpeer.protocol import bits
from sncpeer.protocol.packing import fits, is_wish
from sncpeer.swarm.holding.segment import member_rows
from sncpeer.swarm.informed.choice import Position
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.informed.orders import Order
from sncpeer.swarm.schedule import Context


class Positions(dict[int, Position]):
    """A block is *begun*, and is in here, from its first order until it is verified."""

    def __init__(self, context: Context, neighbours: list[InformedNeighbour]) -> None:
        self._holdings, self._window = context.holdings, context.window
        self._neighbours, self._wishes = neighbours, context.wishes
        self._no_packets = gf.Basis(self._holdings.code.block_size)
        self._unbegun = self._holdings.wanted

    @property
    def has_room(self) -> bool:
        return len(self) + len(self._holdings.pinned) < self._window.blocks

    def new_blocks(self) -> int:
        """A bit for each block that may be begun now."""
        if not self.has_room:
            return 0
        limit = self._window.limit
        is_limited = limit < self._holdings.layout.blocks
        return self._unbegun & bits.span(0, limit) if is_limited else self._unbegun

    def start(self, block: int) -> Position:
        """Where we stand before anything has come."""
        known, size = self._wishes.old.known.get(block, 0), self._holdings.code.block_size
        rows = member_rows(size, known) if known else b""
        return Position(self._no_packets, known.bit_count(), known, rows, self._wishes.of(block))

    def add(self, order: Order) -> None:
        if (block := order.packets.block) not in self:
            self[block] = self.start(block)
            self._unbegun &= ~(1 << block)
        _count(self[block], order)

    def recount(self, block: int) -> None:
        """Our packets of the block have changed, or an order of it has ended."""
        was_begun, is_verified = self.pop(block, None), self._holdings.verified[block]
        known = self._wishes.old.known.get(block, 0).bit_count()
        if not is_verified and (position := self.without(block, None)).rank > known:
            self[block] = position
        elif was_begun and not is_verified:
            self._unbegun |= 1 << block
        if not was_begun and (is_verified or block in self):
            self._unbegun &= ~(1 << block)

    def without(self, block: int, left_out: Order | None) -> Position:
        """Where we would stand if that order had not been placed."""
        if received := self._holdings.received(block):
            rank, members = received.rank + received.known.bit_count(), received.members
            position = Position(
                received.basis, rank, members | received.known, packing=received.packing
            )
        else:
            position = self.start(block)
        for neighbour in self._neighbours:
            for order in neighbour.orders:
                counts = order.is_expected and order is not left_out
                if counts and order.packets.block == block:
                    _count(position, order)
        return position


def _count(position: Position, order: Order) -> None:
    """An order for another packing than ours will bring nothing."""
    if not is_wish(ordered := order.packets.packing):
        if not fits(ordered, position.packing):
            return
        position.packing = ordered
    position.rank += order.packets.amount
    position.members |= order.packets.members
    position.expected += order.expected
