"""An order's life, and what a link's answers show of it."""

import math
from dataclasses import dataclass
from enum import IntEnum, auto

from sncpeer import limits
from sncpeer.protocol.messages import Packets

_SMOOTHING = 0.75  # of a link's past, with each answer
_MOST_EXTRA = 2  # orders, unless the link has been using all that it may have
_SLOW = 4  # times the latency of the usual link
_REST = 8  # times its latency, for which a link that is slow even with single packets is left alone


class OrderState(IntEnum):
    """An order moves down this list. It ends in any state, when it is answered or declined."""

    OPEN = auto()
    CANCELLED = auto()  # we have asked for it to be declined, and still count on its packets
    ABANDONED = auto()  # even that got no answer, so they may be ordered elsewhere
    REFUSED = auto()  # a promise that we had no room for, whose packets are thrown away


# It moves on after so many times what an idle link would have taken to answer it.
PATIENCE = {OrderState.OPEN: 2, OrderState.CANCELLED: 3}


@dataclass(eq=False, slots=True)
class Order:
    packets: Packets
    expected: bytes  # coefficients that are like theirs
    placed_at: float
    heard_at: float  # when it left us
    delivered: int  # by its link, until then
    dealt: bool  # a holder offered these packets to us alone
    since: float  # in its present state
    state: OrderState = OrderState.OPEN
    filled: bool = False  # its link could take no more orders after it
    promised: bool = False  # the neighbour placed it for us, so it shows nothing of its speed

    @property
    def is_expected(self) -> bool:
        """Whether we count on its packets."""
        return self.state in PATIENCE


@dataclass(slots=True)
class LinkSpeed:
    """How a link answers orders, and so how many it should have."""

    round_trip: float = math.inf  # the least time that an order has taken
    latency: float = 0.0  # the usual time; at first, a guess from the link's greeting
    rate: float = 0.0  # packets a second
    delivered: int = 0
    frame: int = 1  # grows while the link keeps step with the others, and shrinks otherwise
    extra_orders: float = 0.0  # orders to keep waiting there, as its sender has been running dry
    in_flight: float = 0.0  # the packets that it takes to cover a round trip
    rests_until: float = 0.0  # it is so slow that it is asked only if no other link is
    slow_beside: float = 0.0  # and it seems so only while the usual latency is less than this
    depth: int = 1  # orders to keep open

    @property
    def is_slow(self) -> bool:
        return self.rests_until > 0

    def frame_for(self, least: int) -> int:
        """One late answer is no reason to go below what a busy peer can afford."""
        return self.frame if self.is_slow else max(self.frame, least)

    def answered(self, order: Order, dry: bool, usual: float, longest: int, now: float) -> None:
        """`usual` is the latency of most links, and `longest` the frame that they work up to."""
        growth = 4 if dry else 2  # that the rate may have in one round trip
        self.delivered += order.packets.amount
        if not dry:
            self.extra_orders *= _SMOOTHING
        elif order.filled:
            self.extra_orders += 1
        elif self.extra_orders < _MOST_EXTRA:
            self.extra_orders = min(self.extra_orders + 1, _MOST_EXTRA)
        if not order.dealt and (took := now - order.heard_at) > _SLOW * usual:
            self.frame = max(1, self.frame // 2)
            # What a thin uplink sends us holds up its own orders, so it is better left in peace.
            waits = 1 if dry else _SLOW  # for other orders, which is no sign of that
            self.slow_beside = took / _SLOW / max(1, waits * order.packets.amount / 2)
            self.rests_until = now + _REST * took if usual < self.slow_beside else 0
        elif order.state is OrderState.OPEN and (order.dealt or now - order.placed_at <= 2 * usual):
            self.frame, self.rests_until = growth * self.frame, 0
        self.frame = min(self.frame, longest)
        if (latency := now - order.placed_at) > 0:
            memory = _SMOOTHING if self.rate else 0
            rate = (self.delivered - order.delivered) / latency
            # A sender that ran dry could have done at least as well as this.
            self.rate = max(memory * self.rate + (1 - memory) * rate, rate * dry)
            self.latency = memory * self.latency + (1 - memory) * latency
            self.round_trip = min(self.round_trip, latency)
            self.in_flight = self.rate * self.round_trip
        depth = 1 + round(self.extra_orders) + int(growth * self.in_flight / self.frame)
        self.depth = 1 if self.is_slow else min(depth, limits.MAX_ORDERS // 2)
