"""How much a peer has received, holds and lacks. For reports only: nothing is decided by it."""

from typing import NamedTuple

from sncpeer import limits
from sncpeer.protocol.frames import Data
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.holding.receiver import Receiver


class Gap(NamedTuple):
    segment: int
    packets: int  # at least this many are missing
    blocks: int  # that are not verified


class PeerCounts:
    def __init__(self, holdings: Holdings, receiver: Receiver, final_blocks: int) -> None:
        """`final_blocks` is how many will be held in the end."""
        self.received_packets = self.coded_packets = 0
        self._holdings, self._receiver, self._layout = holdings, receiver, holdings.layout
        self._final_blocks = final_blocks
        self._first_rank = self._rank()

    def add(self, data: Data) -> None:
        self.received_packets += data.burst.count
        self.coded_packets += data.burst.count * (data.burst.coefficients is not None)

    @property
    def needed_packets(self) -> int:
        """The fewest packets that could have brought us from where we began to where we are."""
        return self._rank() - self._first_rank

    @property
    def needed_bytes(self) -> int:
        """The payloads of those packets, less what older data and packing have spared."""
        layout, segments = self._layout, self._holdings.open.values()
        received = (each for segment in segments for each in segment.classes.values())
        spared = sum(e.rank * (layout.packet_bytes - layout.width(e.packing)) for e in received)
        return self.needed_packets * layout.packet_bytes - spared - self._receiver.spared_bytes

    @property
    def compressed_bytes(self) -> int:
        """By which the blocks that came packed were shorter."""
        return self._receiver.compressed_bytes

    def rank_bytes(self) -> int:
        """The content held, counting packets that cannot be decoded yet."""
        return self._bytes(self._rank())

    def wanted_bytes(self) -> int:
        """What `rank_bytes` will be in the end."""
        return self._bytes(self._final_blocks * self._layout.code.block_size)

    def gaps(self) -> list[Gap]:
        """What the first unfinished segments lack."""
        return [self._gap(index) for index in self._holdings.unfinished(limits.WINDOW)]

    def _bytes(self, packets: int) -> int:
        layout = self._layout
        return layout.size * packets // max(1, layout.blocks * layout.code.block_size)

    def _gap(self, index: int) -> Gap:
        blocks, segment = self._holdings.blocks(index).count(0), self._holdings.open.get(index)
        packets = blocks * self._layout.code.block_size - (segment.rank if segment else 0)
        return Gap(index, max(1, packets), blocks)

    def _rank(self) -> int:
        size = self._layout.code.block_size
        partial = sum(
            gap.blocks * size - gap.packets for gap in map(self._gap, self._holdings.open)
        )
        return self._holdings.held.bit_count() * size + partial
