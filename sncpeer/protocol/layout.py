"""How content is cut into segments, blocks and packets.

Every segment has the code's k packets, all of one size. A block is one class of the code's
partition: a run of packets that is hashed, written and resumed as a unit. Zeros fill the last
block; blocks wholly past the content are padding, which everybody holds from the start.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from sncpeer import limits
from sncpeer.coding.code import Code
from sncpeer.protocol.packing import width_of

_SMALL_PACKET = 8 * limits.KIB


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


@dataclass(frozen=True)
class Layout:
    size: int
    code: Code
    packet_bytes: int

    @classmethod
    def for_content(cls, size: int, code: Code) -> Self:
        """Take the fewest segments, then the smallest packets that fill them evenly.

        Tiny packets cost more to handle than they save, so small content fills fewer blocks.
        """
        step = limits.PACKET_ALIGNMENT
        largest = min(limits.MAX_PACKET_BYTES, limits.MAX_SEGMENT_BYTES // code.k // step * step)
        packets = max(1, ceil_div(size, code.k * largest)) * code.k
        blocks = max(2, ceil_div(size, code.block_size * min(largest, _SMALL_PACKET)))
        packets = min(packets, blocks * code.block_size)
        return cls(size, code, max(1, ceil_div(size, packets * step)) * step)

    @cached_property
    def block_bytes(self) -> int:
        return self.code.block_size * self.packet_bytes

    @cached_property
    def segment_bytes(self) -> int:
        return self.code.k * self.packet_bytes

    @cached_property
    def blocks(self) -> int:
        """Blocks that hold content, over all segments."""
        return ceil_div(self.size, self.block_bytes)

    @cached_property
    def segments(self) -> int:
        return ceil_div(self.size, self.segment_bytes)

    def width(self, packing: int) -> int:
        """The bytes in a packet of a block that travels in that packing."""
        return width_of(packing) or self.packet_bytes

    def blocks_of(self, segment: int) -> range:
        """The content's block numbers that fall in a segment, padding left out."""
        first = segment * self.code.blocks
        return range(first, min(first + self.code.blocks, self.blocks))

    def touching(self, start: int, stop: int) -> range:
        """The blocks that hold any of these bytes of the content."""
        first = start // self.block_bytes
        return range(first, ceil_div(stop, self.block_bytes) if start < stop else first)

    def bytes_in(self, blocks: Iterable[int]) -> int:
        return sum(len(self.span(block)) for block in blocks)

    def span(self, block: int) -> range:
        """The content's byte offsets in a block. Its digest covers these alone, not the zeros."""
        start = block * self.block_bytes
        return range(start, min(start + self.block_bytes, self.size))
