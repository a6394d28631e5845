"""How much a peer may be receiving at once, which sets its memory, and in what size of frame."""

import math

from sncpeer import limits
from sncpeer.protocol.frames import max_run
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holding.holdings import Holdings

_HOPS = 4  # round trips for which a block stays open, as it spreads
_FRAME_COST_BYTES = 1024
_FEWEST_FRAMES = 64  # into which a peer that is never idle cuts the content
_GROWTH = 8  # of its frames at most, with each measurement
_FRAMES_A_LOOK = 4  # between two measurements of the load
_SMOOTHING = 0.6  # of the load's past, with each measurement


class Window:
    def __init__(self, holdings: Holdings, driver: Driver, most: int) -> None:
        """`most` segments' worth is all that the memory could ever allow."""
        self._holdings = holdings
        self._driver = driver
        self._most = most
        self._frames, self._load = 0, 0.0
        self._busy, self._looked_at = driver.busy(), driver.now()
        self.longest = min(holdings.code.block_size, max_run(holdings.layout))
        self.granted = most + 1  # segments' worth, of which one is for blocks on their way to disk
        self.wish = limits.WINDOW + 1  # segments' worth that would keep the links busy
        self.in_order = False  # it has a link that sends the first segments, whatever we do
        # A frame's time is lost at each relay on the way, and its handling at every frame. The sum
        # is least when frames grow with the root of the content's size.
        blocks = (holdings.wanted or holdings.held).bit_count()
        self._packets = blocks * holdings.code.block_size
        packets = math.sqrt(self._packets * _FRAME_COST_BYTES / holdings.layout.packet_bytes)
        self.frame = self._shortest = self._fit(packets)
        self.least = 1  # a shorter frame costs more to handle than this peer can afford
        self.is_loaded = False  # the CPU is what sets the frame, and not the content's size

    def cover(self, in_flight: float) -> None:
        """It takes so many packets to cover the round trips of all links."""
        extra = math.floor(_HOPS * in_flight / self._holdings.code.k)
        self.wish = min(limits.WINDOW + extra, self._most) + 1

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

    def count_frame(self) -> None:
        """A frame costs about the same whatever its size, so a busy peer needs long ones."""
        self._frames += 1
        if self._frames % _FRAMES_A_LOOK == 1 and (now := self._driver.now()) > self._looked_at:
            busy, memory = self._driver.busy(), _SMOOTHING * (self._frames > 1)
            load = (busy - self._busy) / (now - self._looked_at)
            self._load = memory * self._load + (1 - memory) * load
            self._busy, self._looked_at = busy, now
            # A peer is always busy while it starts, so only a load that lasts gets that far.
            packets = self._load * min(self._packets / _FEWEST_FRAMES, _GROWTH * self.least)
            self.least, self.is_loaded = self._fit(packets), packets >= 2 * self._shortest
            self.frame = max(self._shortest, self.least)

    def _fit(self, packets: float) -> int:
        """Powers of two cut a block evenly."""
        return min(1 << max(1, int(packets)).bit_length() - 1, self.longest)
