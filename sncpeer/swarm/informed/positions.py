"""Where we stand in each block that we are receiving, counting what is on order as come."""

from sncpeer import gf
from sncpeer.protocol import bits
from sncpeer.swarm.informed.choice import Position
from sncpeer.swarm.informed.neighbour import InformedNeighbour
from sncpeer.swarm.informed.orders import Order
from sncpeer.swarm.schedule import Context


class Positions(dict[int, Position]):
    """A block is *begun*, and is in here, from its first order until it is verified."""

    def __init__(self, context: Context, neighbours: list[InformedNeighbour]) -> None:
        self._holdings, self._window = context.holdings, context.window
        self._neighbours = neighbours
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

    def add(self, order: Order) -> None:
        if (block := order.packets.block) not in self:
            self[block] = Position(self._no_packets)
            self._unbegun &= ~(1 << block)
        _count(self[block], order)

    def recount(self, block: int) -> None:
        """Our packets of the block have changed, or an order of it has ended."""
        was_begun, is_verified = self.pop(block, None), self._holdings.verified[block]
        if not is_verified and (position := self.without(block, None)).rank:
            self[block] = position
        elif was_begun and not is_verified:
            self._unbegun |= 1 << block
        if not was_begun and (is_verified or block in self):
            self._unbegun &= ~(1 << block)

    def without(self, block: int, left_out: Order | None) -> Position:
        """Where we would stand if that order had not been placed."""
        index, class_index = divmod(block, self._holdings.code.blocks)
        segment = self._holdings.open.get(index)
        position = Position(self._no_packets)
        if segment and (received := segment.classes.get(class_index)):
            position = Position(received.basis, received.rank, received.members)
        for neighbour in self._neighbours:
            for order in neighbour.orders:
                counts = order.is_expected and order is not left_out
                if counts and order.packets.block == block:
                    _count(position, order)
        return position


def _count(position: Position, order: Order) -> None:
    position.rank += order.packets.amount
    position.members |= order.packets.members
    position.expected += order.expected
