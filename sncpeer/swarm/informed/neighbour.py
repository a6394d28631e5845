"""All that is known of the peer at the other end of an informed link."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sncpeer import limits
from sncpeer.protocol import bits
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.messages import Packets
from sncpeer.protocol.packing import NEVER, Mode
from sncpeer.swarm.informed.choice import Ranks
from sncpeer.swarm.informed.orders import LinkSpeed, Order
from sncpeer.swarm.schedule import Neighbour


class QueuedOrder(NamedTuple):
    """A neighbour's order, in our queue. They are served in the order in which they sort."""

    priority: int
    place: int  # its number, or more if it is to give way
    number: int
    packets: Packets


@dataclass(eq=False, kw_only=True)
class InformedNeighbour(Neighbour):
    layout: Layout
    ranks: Ranks
    streams: bool = False  # it soon loses the blocks that it has
    # The fields of our next update, which goes once the present event has been dealt with.
    outbox: defaultdict[str, Any] = field(default_factory=lambda: defaultdict(list))

    # Zones. For each share, the lowest ticket and how many links away its owner is.
    tickets: Sequence[tuple[int, int]] = ()  # as it told them, if it is in our zone
    tickets_told: Sequence[tuple[int, int]] = ()
    shares: int = -1  # that it imports, if it is in another zone
    shares_told: int = -1

    # What we get from it.
    orders: list[Order] = field(default_factory=list)
    speed: LinkSpeed = field(default_factory=LinkSpeed)
    deals: bool = False  # it takes orders only for what it offers
    offers_asked: int = 0  # requests of ours that it has yet to answer
    asked_at: float = 0.0  # when last there had been none
    offers_within: float = math.inf  # seconds, at best: a round trip with no queue of frames in it
    ran_dry: int = 0  # so many more offers are asked of it, as it has been idle
    refused_at: int = 0  # the limit of our window when a request last came back empty
    suspects_told: frozenset[bytes] = frozenset()

    # What it gets from us.
    their_orders: list[QueuedOrder] = field(default_factory=list)
    promised: list[Packets] = field(default_factory=list)  # and still on their way to us
    untold_promises: list[Packets] = field(default_factory=list)
    meshed: bool = False  # it is linked to most of a small swarm
    told_meshed: bool = False
    untold: set[int] = field(default_factory=set)  # blocks whose rank has changed
    news_since: int = 0  # the number of the oldest useful change that it has not been told, or 0
    told_dealing: bool | None = None
    told_mode: Mode = NEVER
    told_base: bool = False
    dealable: int = -1  # a bit for each block that no other relay could take in fewer bytes
    offered_at: float = math.inf  # the first offer that it has yet to take up
    takes_up_in: float = 0.0  # seconds, the last time that it did
    was_refused: bool = False  # an offer
    was_behind: bool = False  # too far to be a relay, when it last asked for one
    offered: dict[int, int] = field(default_factory=dict)  # members that we dealt to it, by block
    suspects: frozenset[bytes] = frozenset()  # those that it says send bad packets

    def say(self, name: str, item: object) -> None:
        self.outbox[name].append(item)

    def send_ranks(self) -> None:
        """Have an update go, although there may be nothing to say but ranks."""
        self.outbox.setdefault("ranks", [])

    @property
    def lacks(self) -> int:
        """So many of the blocks that it wants."""
        return self.ranks.wanted.bit_count()

    @property
    def serves_zone(self) -> bool:
        """Whether our zone can count on it."""
        return self.link.near and not (self.suspect or self.speed.is_slow)

    def imports(self, block: int) -> bool:
        """Whether it may order the block from us. Of another zone, only one peer does."""
        return self.link.near or bool(self.shares >> block % limits.ZONE_SHARES & 1)

    def has(self, segment: int) -> bool:
        blocks = self.layout.blocks_of(segment)
        whole = not bits.span(blocks.start, len(blocks)) & ~self.ranks.held
        return self.link.holder or (whole and not self.streams)
