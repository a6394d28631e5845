"""What a receiver has asked of its links, and what has come of it.

A link has at most one order for a segment, which stands until the link says `Paid`. So what we lack
less what is on order is exactly what may be asked for.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from sncpeer.protocol.messages import Join
from sncpeer.swarm.link import Link
from sncpeer.swarm.receiving.reception import Reception

_FLOW_SECONDS = 1.0


@dataclass(slots=True)
class Flow:
    """Packets a second, lately."""

    _rate: float = 0.0
    _at: float = 0.0

    def __call__(self, now: float) -> float:
        return self._rate * math.exp((self._at - now) / _FLOW_SECONDS)

    def add(self, count: int, now: float) -> None:
        self._rate, self._at = self(now) + count / _FLOW_SECONDS, now


@dataclass(slots=True)
class Order:
    since: float
    packets: int | None  # None for a deal, which brings what it brings
    received: int = 0
    gained: int = 0
    stopped: bool = False
    guess: bool = False  # the link lacks the segment too

    @property
    def left(self) -> int:
        return max(0, (self.packets or 0) - self.received)


@dataclass(eq=False, slots=True)
class Orders:
    """Of one segment."""

    index: int
    reception: Reception
    gained_at: float
    open: dict[Link, Order] = field(default_factory=dict)
    counted: bool = False  # it has been asked for by number, so it is too late for a deal
    draws: range = range(0)  # of a segment that is asked for evenly, those not asked for yet
    suppliers: set[Link] = field(default_factory=set)  # links that we have gained from
    restarted: bool = False  # packets were thrown away
    deal: Join | None = None  # the latest that we have joined
    lost: bool = False  # a relay of it has gone, or is suspect
    joined: set[Link] = field(default_factory=set)  # links that were asked for the latest deal
    look_at: float = 0.0
    dealt_at: float = math.inf  # when its dealer had done
    overtaken_at: float = math.inf  # when a deal that began later was completed
    trust: dict[Link, int] = field(default_factory=dict)  # packets, for one that lacks it too
    unjudged: Counter[Link] = field(default_factory=Counter)  # packets that came of guesses
    guessed_at: float = -math.inf
    empty_at: dict[Link, float] = field(default_factory=dict)  # when a link last paid nothing
    slow: dict[Link, float] = field(default_factory=dict)  # the rates of links that we stopped
    flow: Flow = field(default_factory=Flow)

    @property
    def unasked(self) -> int:
        return self.reception.lacking - sum(order.left for order in self.open.values())

    @property
    def dealer(self) -> bytes | None:
        return self.deal.dealer if self.deal else None

    def deals(self, link: Link) -> bool:
        """Whether the link has yet to end its part of a deal."""
        return link in self.open and self.open[link].packets is None

    def decoded(self, dependent: int) -> None:
        """Only the decoder can tell whether mixes of the whole segment were new to us."""
        if 2 * dependent >= sum(self.unjudged.values()):
            self.trust |= dict.fromkeys(self.unjudged, 0)
            for link in self.unjudged.keys() & self.open.keys():
                self.open[link].guess = False
        self.unjudged.clear()

    def received(self, link: Link, count: int, gained: int, now: float) -> None:
        if order := self.open.get(link):
            order.received += count
            order.gained += gained
            if order.guess:
                self.unjudged[link] += gained
        if gained:
            self.suppliers.add(link)
            self.gained_at = now
            self.flow.add(gained, now)


class Book(dict[int, Orders]):
    """The orders of all open segments, the oldest first."""

    def __init__(self) -> None:
        self.flows: defaultdict[Link, Flow] = defaultdict(Flow)

    def rate(self, link: Link, now: float) -> float:
        """At which the link has delivered since it has had an order, and never quite 0."""
        since = min(orders.open[link].since for orders in self.values() if link in orders.open)
        return (self.flows[link](now) + 0.1) / -math.expm1((since - now) / _FLOW_SECONDS)

    def is_stopping(self) -> bool:
        return any(order.stopped for orders in self.values() for order in orders.open.values())

    @property
    def gained_at(self) -> float:
        return max(orders.gained_at for orders in self.values())

    def is_idle(self, link: Link) -> bool:
        return not any(link in orders.open for orders in self.values())

    def owed(self, link: Link, up_to: float = math.inf) -> int:
        """A link pays the lowest segment first."""
        return sum(e.open[link].left for e in self.values() if link in e.open and e.index <= up_to)

    def is_dealing(self, link: Link) -> bool:
        return any(orders.dealer == link.peer_id and orders.deals(link) for orders in self.values())
