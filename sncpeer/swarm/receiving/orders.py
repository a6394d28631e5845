"""What a receiver has asked of its links for one segment, and what has come of it.

A link has at most one order for a segment, which stands until the link says `Paid`. So what we lack
less what is on order is exactly what may be asked for.
"""

import math
from dataclasses import dataclass, field

from sncpeer.swarm.link import Link
from sncpeer.swarm.receiving.reception import Reception

# Longer than a round trip and a frame. What ends within this time is not worth moving elsewhere.
PATIENCE_SECONDS = 0.3


@dataclass(slots=True)
class Order:
    since: float
    packets: int | None  # None for a deal, which brings what it brings
    received: int = 0
    gained: int = 0
    stopped: bool = False

    @property
    def left(self) -> int:
        return max(0, (self.packets or 0) - self.received)


@dataclass(eq=False, slots=True)
class Orders:
    reception: Reception
    gained_at: float
    changed_at: float  # when a link last paid
    dealer: bytes | None = None  # while we take part in a deal of the segment
    open: dict[Link, Order] = field(default_factory=dict)
    joined: set[Link] = field(default_factory=set)  # links that were asked for the deal
    suppliers: set[Link] = field(default_factory=set)  # links that we have gained from
    drawn: int = 0  # packets asked for by number so far
    trust: dict[Link, int] = field(default_factory=dict)  # packets, for one that lacks it too
    slow: dict[Link, float] = field(default_factory=dict)  # the rates of links that we stopped
    restarted: bool = False  # packets were thrown away
    overtaken: bool = False  # a deal that began later has been completed
    _flow: float = 0.0

    @property
    def unasked(self) -> int:
        return self.reception.lacking - sum(order.left for order in self.open.values())

    @property
    def dealing(self) -> bool:
        return any(order.packets is None for order in self.open.values())

    def flow(self, now: float) -> float:
        """Packets a second that the segment has gained lately."""
        return self._flow * math.exp((self.gained_at - now) / PATIENCE_SECONDS)

    def received(self, link: Link, count: int, gained: int, now: float) -> None:
        if order := self.open.get(link):
            order.received += count
            order.gained += gained
        if gained:
            self.suppliers.add(link)
            self._flow, self.gained_at = self.flow(now) + gained / PATIENCE_SECONDS, now


def split(count: int, rates: list[float], debts: list[int]) -> list[int]:
    """Share packets among links so that they finish together, what they owe already included.

    Links that are not needed to finish promptly get none: each costs a read of the segment, and a
    link that sends it all need not code it.
    """
    order = sorted(range(len(rates)), key=lambda i: (debts[i] + 1) / rates[i])
    used, owed, rate = [], float(count), 0.0
    for i in order:
        if used and owed / rate <= max(PATIENCE_SECONDS, debts[i] / rates[i]):
            break
        used.append(i)
        owed, rate = owed + debts[i], rate + rates[i]
    shares, exact, given = [0] * len(rates), 0.0, 0
    for i in used:
        exact += max(0.0, owed / rate * rates[i] - debts[i])
        shares[i] = min(count, round(exact)) - given
        given += shares[i]
    shares[used[0]] += count - given
    return shares
