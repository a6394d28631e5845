"""Serving a receiver that asks for nothing: one without feedback, or one of version 1.

We take it to want the first-hand packets of its window. It will not say what it lacks after those,
so once a segment is overdue it is topped up, ever faster, until it says that it is done or the link
has carried full rank. These classes are drawn by p, as in the paper, but without replacement.

A mute receiver never says that it is done. Its window therefore goes through the content twice:
once for the first-hand packets, and again, if it is still there, for the top-ups.
"""

import math
from dataclasses import dataclass, field
from random import Random

from sncpeer.swarm.holding.segment import Segment
from sncpeer.swarm.sending.ledger import Ledger
from sncpeer.swarm.sending.outlet import Outlet

_OVERDUE_SECONDS = 1.0  # from our last packet of a segment to its first top-up
_DOUBLING_SECONDS = 0.25


@dataclass(slots=True)
class _Wait:
    since: float
    sent: int = 0  # as top-up


@dataclass(slots=True)
class Clock:
    """Of one link."""

    second_pass: bool = False
    waits: dict[int, _Wait] = field(default_factory=dict)

    def entered(self, outlet: Outlet, now: float) -> list[int]:
        """The segments that are new in the window, and whose first-hand packets are to go out."""
        link = outlet.link
        if link.mute and not outlet.window and not self.second_pass:
            self.second_pass = True
            self.waits.clear()
            outlet.rewind()
        new = [index for index in outlet.window if index not in self.waits]
        self.waits = {index: self.waits.get(index) or _Wait(now) for index in outlet.window}
        return [] if self.second_pass else new

    def sent(self, index: int, now: float) -> None:
        if wait := self.waits.get(index):
            wait.since = now

    def due(self, index: int, now: float) -> int:
        """How many packets of top-up may go now."""
        wait = self.waits[index]
        doublings = (now - wait.since - _OVERDUE_SECONDS) / _DOUBLING_SECONDS
        return math.floor(2 ** min(doublings, 30)) - wait.sent


def draw(segment: Segment, ledger: Ledger, random: Random) -> int | None:
    """A class that could still add something: by p, among those that the link has least of."""
    code = segment.code
    useful = [c for c in range(code.whole) if ledger.room(c, segment.rank(c)) > 0]
    least = min((ledger.known[c] / code.sizes[c] for c in useful), default=0)
    tied = [c for c in useful if ledger.known[c] / code.sizes[c] == least]
    return random.choices(tied, [code.p[c] for c in tied])[0] if tied else None
