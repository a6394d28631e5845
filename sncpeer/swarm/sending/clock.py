"""Serving a receiver that asks for nothing: one without feedback, or one of version 1.

We take it to want the first-hand packets of its window. It will not say what it lacks after those,
so once a segment is overdue it is topped up, ever faster, until it says that it is done or the link
has carried full rank. These classes are drawn by p, as in the paper, but without replacement.

A mute receiver never says that it is done. Its window therefore goes through the content twice:
once for the first-hand packets, and again, if it is still there, for the top-ups.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

from sncpeer.protocol.messages import Ask, Join
from sncpeer.swarm.holding.segment import Segment
from sncpeer.swarm.sending.deals import ANYBODY
from sncpeer.swarm.sending.debt import Run
from sncpeer.swarm.sending.outlet import Outlet

_OVERDUE_SECONDS = 1.0  # from our last packet of a segment to its first top-up
_DOUBLING_SECONDS = 0.25


@dataclass(slots=True)
class _Wait:
    since: float
    sent: int = 0  # as top-up


class Clock:
    def __init__(self, outlet: Outlet, random: Random) -> None:
        self._outlet = outlet
        self._random = random
        self._second_pass = False
        self._waits: dict[int, _Wait] = {}

    def entered(self, now: float) -> list[int]:
        """The segments that are new in the window, and whose first-hand packets are to go out."""
        outlet = self._outlet
        if outlet.link.mute and not outlet.window and not self._second_pass:
            self._second_pass, self._waits = True, {}
            outlet.rewind()
        new = [index for index in outlet.window if index not in self._waits]
        self._waits = {index: self._waits.get(index) or _Wait(now) for index in outlet.window}
        return [] if self._second_pass else new

    def assume(self, index: int, peer_id: bytes, stored: bool) -> Join | Ask:
        """What it would have asked for. `stored`: we have it all, and none of it first-hand."""
        terms = self._outlet.terms
        if stored and not (terms.sole or terms.dealers == 1):
            ledger = self._outlet.ledger(index)
            share, start = (
                round(terms.share * ledger.lacking),
                self._random.randrange(len(ledger.held)),
            )
            return Ask(segment=index, packets=share, start=start, even=True)
        return Join.model_construct(segment=index, dealer=peer_id if stored else ANYBODY)

    def forget(self, index: int) -> None:
        self._waits.pop(index, None)

    def sent(self, index: int, now: float) -> None:
        if wait := self._waits.get(index):
            wait.since = now

    def overdue(self, now: float) -> Iterator[tuple[int, int]]:
        """Segments, and how many packets of top-up each may have now."""
        for index, wait in self._waits.items():
            doublings = (now - wait.since - _OVERDUE_SECONDS) / _DOUBLING_SECONDS
            if (due := math.floor(2 ** min(doublings, 30)) - wait.sent) > 0:
                yield index, due

    def top_up(self, segment: Segment, limit: int) -> Run | None:
        """Draw a class that could still add something: by p, among those that it has least of."""
        code, ledger = segment.code, self._outlet.ledger(segment.index)
        rooms = {c: ledger.room(c, segment.rank(c)) for c in range(code.whole)}
        parts = {c: ledger.known[c] / code.sizes[c] for c, room in rooms.items() if room > 0}
        if not parts:
            return None
        least = min(parts.values())
        tied = [c for c, part in parts.items() if part == least]
        (drawn,) = self._random.choices(tied, [code.p[c] for c in tied])
        run = Run(drawn, min(limit, rooms[drawn]))
        self._waits[segment.index].sent += run.packets
        return run
