"""All that is known of the peer at the other end of an informed link."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sncpeer import limits
from sncpeer.protocol.layout import Layout
from sncpeer.swarm import bits
from sncpeer.swarm.informed.choice import Stock
from sncpeer.swarm.informed.orders import Order, Pace, Packets
from sncpeer.swarm.schedule import Neighbour


class Request(NamedTuple):
    """A neighbour's order, in our queue. They are served in the order in which they sort."""

    priority: int
    number: int
    packets: Packets


@dataclass(eq=False, kw_only=True)
class InformedNeighbour(Neighbour):
    layout: Layout
    stock: Stock
    streams: bool = False  # it soon loses the blocks that it has
    outbox: defaultdict[str, Any] = field(default_factory=lambda: defaultdict(list))
    importers: tuple[tuple[int, int], ...] = ()  # as it told them, if it is in our zone
    shares: int = -1  # that it imports, if it is not

    # What we get from it.
    orders: list[Order] = field(default_factory=list)
    pace: Pace = field(default_factory=Pace)
    deals: bool = False  # it takes orders only for what it offers
    offers_asked: int = 0  # requests of ours that it has yet to answer
    refused_at: int = 0  # the limit of our window when a request last came back empty
    shares_told: int = -1
    suspects_told: frozenset[bytes] = frozenset()

    # What it gets from us.
    requests: list[Request] = field(default_factory=list)
    untold: set[int] = field(default_factory=set)  # blocks whose rank has changed
    told_dealing: bool | None = False
    was_refused: bool = False  # an offer
    offered: dict[int, int] = field(default_factory=dict)  # members that we dealt to it, by block
    suspects: frozenset[bytes] = frozenset()  # those that it says send bad packets

    def imports(self, block: int) -> bool:
        """Whether it may order the block from us. Of another zone, only one peer does."""
        return self.link.near or bool(self.shares >> block % limits.ZONE_SHARES & 1)

    def has(self, segment: int) -> bool:
        blocks = self.layout.blocks_of(segment)
        whole = not bits.span(blocks.start, len(blocks)) & ~self.stock.held
        return self.link.holder or (whole and not self.streams)
