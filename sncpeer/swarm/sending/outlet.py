"""The sending end of one link: how fast it takes packets, its ledgers, and its window.

Only a link that goes by the clock has a window: its first few unfinished segments. A segment is
finished when the neighbour says so, or when this link alone has carried full rank, which needs no
word from it.
"""

import math

from sncpeer import limits
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.messages import Terms, unpack_bits
from sncpeer.swarm.link import Link
from sncpeer.swarm.sending.ledger import Ledger

# A frame costs about the same to handle whatever it holds, but a long one is a choice made early.
FRAME_SECONDS = 1.0
_MEMORY_SECONDS = 3.0  # of sending, over which a link's rate is taken


class Outlet:
    def __init__(self, link: Link, layout: Layout, terms: Terms) -> None:
        self.link = link
        self.terms = terms
        self.idle = True  # there is nothing to send until it is woken
        self.sending_since = math.inf  # of the frame under way
        self.ledgers: dict[int, Ledger] = {}
        self.window: list[int] = []
        self._layout = layout
        self._finished = bytearray(link.done)
        self._under_way = 0
        self._packets = self._seconds = 0.0
        self._slide()

    @property
    def rate(self) -> float:
        """Packets a second while it has some to send, or 0 until that has been seen."""
        return self._packets / self._seconds if self._seconds else 0.0

    @property
    def frame_packets(self) -> int:
        """Buffers swallow the first frames at once, so the size grows with the evidence."""
        return max(1, int(FRAME_SECONDS * self._packets / (self._seconds + FRAME_SECONDS)))

    def is_stuck(self, usual_rate: float, now: float) -> bool:
        """Whether its frame is taking much longer than it would on a link of that rate."""
        allowed = FRAME_SECONDS / 2 + (2 * self._under_way / usual_rate if usual_rate else 0)
        return not self.idle and now - self.sending_since > allowed

    def took(self, count: int, now: float) -> None:
        self._under_way, self.sending_since = count, now

    def drained(self, now: float) -> None:
        if self._under_way:
            elapsed = max(0.0, now - self.sending_since)
            kept = math.exp(-elapsed / _MEMORY_SECONDS)
            self._packets = self._packets * kept + self._under_way
            self._seconds = self._seconds * kept + elapsed
            self._under_way, self.sending_since = 0, math.inf

    def ledger(self, index: int) -> Ledger:
        ledger = self.ledgers.get(index)
        if ledger is None:
            if len(self.ledgers) > 2 * limits.MAX_WINDOW:  # to forget one costs bytes at worst
                del self.ledgers[next(iter(self.ledgers))]
            code = self._layout.wire_code
            held = unpack_bits(self.link.held.get(index, b""), len(self._layout.blocks_of(index)))
            ledger = self.ledgers[index] = Ledger(code, held.ljust(code.blocks, b"\1"))
        return ledger

    def mark(self, index: int, finished: bool) -> None:
        """Either way, all that was known of the segment is forgotten."""
        self._finished[index] = finished
        self.ledgers.pop(index, None)
        self._slide()

    def rewind(self) -> None:
        self._finished[:] = self.link.done
        self._slide()

    def _slide(self) -> None:
        if not self.link.exact:
            self.window = first_unset(self._finished, limits.WINDOW)
            self.ledgers = {i: each for i, each in self.ledgers.items() if i in self.window}


def first_unset(flags: bytearray, count: int) -> list[int]:
    found: list[int] = []
    index = -1
    while len(found) < count and (index := flags.find(0, index + 1)) >= 0:
        found.append(index)
    return found
