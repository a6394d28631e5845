"""How much a peer may be receiving at once, which sets its memory, and in what size of frame."""

import math

from sncpeer import limits
from sncpeer.protocol.frames import max_run
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holding.holdings import Holdings

_HOPS = 4  # round trips for which a block stays open, as it spreads
_FRAME_COST_BYTES = 1024
_FRAMES_A_LOOK = 4
_FEWEST_FRAMES = 64  # in all of the content, or there would be too little to trade
_LOAD = 0.125  # the share of the time that handling them should take


class Window:
    def __init__(self, holdings: Holdings, driver: Driver, most: int) -> None:
        """`most` segments' worth is all that the memory could ever allow."""
        self._holdings = holdings
        self._driver = driver
        self._most = most
        self._frames = self._packets = 0
        self._busy, self._looked_at = driver.busy(), driver.now()
        self.longest = min(holdings.code.block_size, max_run(holdings.layout))
        self.granted = most + 1  # segments' worth, of which one is for blocks on their way to disk
        self.wish = limits.WINDOW + 1  # segments' worth that would keep the links busy
        self.in_order = False  # it has a link that sends the first segments, whatever we do
        # A frame's time is lost at each relay on the way, and its handling at every frame. The sum
        # is least when frames grow with the root of the content's size.
        blocks = (holdings.wanted or holdings.held).bit_count()
        self._packets_in_all = blocks * holdings.code.block_size
        packets = math.sqrt(self._packets_in_all * _FRAME_COST_BYTES / holdings.layout.packet_bytes)
        self.frame = self._shortest = self._fit(packets)
        self.least = 1  # a shorter frame costs more to handle than this peer can afford

    def cover(self, in_flight: float) -> None:
        """It takes so many packets to cover the round trips of all links."""
        extra = math.floor(_HOPS * in_flight / self._holdings.code.k)
        self.wish = min(limits.WINDOW + extra, self._most) + 1

    @property
    def is_loaded(self) -> bool:
        """Whether the CPU is what sets the frame, and not the content's size."""
        return self.least > self._shortest

    @property
    def segments(self) -> int:
        return min(self.granted, self.wish)

    @property
    def blocks(self) -> int:
        """That may be begun and not yet written."""
        return self.segments * self._holdings.code.blocks

    @property
    def limit(self) -> int:
        """No block from this one on may be begun."""
        holdings = self._holdings
        if not (self.in_order or holdings.streams):
            return holdings.layout.blocks
        first = self._first_segments()
        return (first[-1] + 1) * holdings.code.blocks if first else 0

    def takes(self, segment: int) -> bool:
        """Whether there is room for packets of it that come unasked."""
        return segment in self._first_segments()

    def _first_segments(self) -> list[int]:
        holdings = self._holdings
        writing = {block // holdings.code.blocks for block in holdings.pinned}
        return holdings.unfinished(self.segments - sum(holdings.done[each] for each in writing))

    def count_frame(self, packets: int) -> None:
        """A frame costs about the same whatever its size, so a busy peer needs long ones."""
        self._frames, self._packets = self._frames + 1, self._packets + packets
        if self._frames == _FRAMES_A_LOOK:
            now, busy = self._driver.now(), self._driver.busy()
            load = (busy - self._busy) / (now - self._looked_at) if now > self._looked_at else 0
            affordable = max(self.least, self._packets / self._frames) * load / _LOAD
            self.least = self._fit(min(affordable, self._packets_in_all / _FEWEST_FRAMES))
            self.frame = max(self._shortest, self.least)
            self._frames, self._packets, self._busy, self._looked_at = 0, 0, busy, now

    def _fit(self, packets: float) -> int:
        """Powers of two cut a block evenly."""
        return min(1 << max(1, int(packets)).bit_length() - 1, self.longest)
