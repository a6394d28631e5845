"""Where each block of the content is: wanted, being received, in memory or on disk.

A class offers the packets received in it, plus those of its members that lie in verified blocks.
So a relay recodes from its first packet on, and its bridges fill up as its blocks decode.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from sncpeer import limits
from sncpeer.coding.burst import Burst
from sncpeer.coding.code import Code
from sncpeer.protocol import bits
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.packing import Codec, width_of
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.encoder import Mixer, Rows, flat
from sncpeer.swarm.holding.cache import Cache
from sncpeer.swarm.holding.segment import Received, Segment

_READS = 4  # under way for packets to send; more would only push each other out of the cache


@dataclass(frozen=True)
class ContentInfo:
    layout: Layout
    matches: Callable[[int, memoryview], bool]  # whether a block's bytes are the manifest's
    width: int  # of a payload: the layout's packet size, or 0 to simulate without payloads
    codec: Codec | None = None


@lru_cache(maxsize=8)
def overlaps(code: Code) -> list[Counter[int]]:
    """For each class, how many of its members lie in each block."""
    return [Counter((members // code.block_size).tolist()) for members in code.classes]


class Holdings:
    def __init__(
        self,
        content: ContentInfo,
        held: bytes,
        skipped: bytes,
        streams: bool,
        cache: Cache,
        driver: Driver,
        loaded: Callable[[], None],
    ) -> None:
        """The first four are as for a `Peer`. `loaded` hears when a read has ended."""
        self.content = content
        self.layout = layout = content.layout
        self.code = layout.code
        self.streams = streams
        self.skipped = skipped.ljust(layout.segments, b"\0")
        # Padding counts as verified.
        self.verified = bytearray(held.ljust(layout.segments * self.code.blocks, b"\1"))
        self.held = bits.from_flags(held)
        unskipped = np.repeat(np.frombuffer(self.skipped, np.uint8) == 0, self.code.blocks)
        self.wanted = bits.from_flags(unskipped[: layout.blocks].tobytes()) & ~self.held
        self.done = bytearray(
            self.skipped[index] or self.is_complete(index) for index in range(layout.segments)
        )
        self.open: dict[int, Segment] = {}
        self.pinned: dict[int, Rows] = {}  # verified blocks that could not be read from disk
        self._brought = self.held
        self._cache = cache
        self._driver = driver
        self._loaded = loaded
        self._reads: dict[int, list[Callable[[Rows], None]]] = {}
        self._read_at = 0.0  # when the first of them began

    def is_complete(self, index: int) -> bool:
        return 0 not in self.blocks(index)

    def has(self, index: int) -> bool:
        """Whether all of the segment can be sent."""
        return self.is_complete(index) and not any(map(self.is_gone, self.layout.blocks_of(index)))

    def blocks(self, index: int) -> bytearray:
        """A byte for each block of the segment, set if it is verified or is padding."""
        return self.verified[index * self.code.blocks : (index + 1) * self.code.blocks]

    def unfinished(self, count: int) -> list[int]:
        """The first segments that are still wanted."""
        return first_unset(self.done, count)

    def is_gone(self, block: int) -> bool:
        """Whether a verified block can no longer be sent, as a stream cannot read it back."""
        received = block < self.layout.blocks and self.streams and not self._brought >> block & 1
        return received and bool(self.verified[block]) and self.rows(block) is None

    # What can be sent.

    def width(self, packing: int) -> int:
        """Of a payload."""
        return self.content.width and (width_of(packing) or self.content.width)

    def received(self, block: int) -> Received | None:
        index, class_index = divmod(block, self.code.blocks)
        return segment.classes.get(class_index) if (segment := self.open.get(index)) else None

    def offered(self, index: int, class_index: int) -> Received | None:
        """The unverified packets of a class, if they may be passed on."""
        segment = self.open.get(index)
        return segment.classes.get(class_index) if segment and not segment.sealed else None

    def rank(self, index: int, class_index: int) -> int:
        """Of what the class offers. Where classes overlap this is an upper bound."""
        received = self.offered(index, class_index)
        rank = self.verified_members(index, class_index) + (received.rank if received else 0)
        return min(rank, self.code.sizes[class_index])

    def verified_members(self, index: int, class_index: int) -> int:
        first, verified = index * self.code.blocks, self.verified
        if class_index < self.code.blocks:
            return verified[first + class_index] * self.code.block_size
        return sum(n for b, n in overlaps(self.code)[class_index].items() if verified[first + b])

    def vouches_for(self, index: int, class_index: int) -> bool:
        return not self.offered(index, class_index) or self.open[index].checked

    def source(self, index: int, class_index: int) -> Mixer | None:
        """What to mix. None while some of it has to be read from disk first."""
        received = self.offered(index, class_index)
        code, first = self.code, index * self.code.blocks
        width = self.width(received.packing) if received else self.content.width
        blocks = [b for b in overlaps(code)[class_index] if self.verified[first + b]]
        if not self.load_all([first + b for b in blocks]):
            return None
        rows = {b: flat(self._loaded_rows(first + b)) for b in blocks}
        places: list[int] | range = range(code.block_size * len(blocks))
        members = list(rows.values())
        if class_index >= code.blocks:
            where = [divmod(each, code.block_size) for each in code.classes[class_index].tolist()]
            places = [place for place, (b, _) in enumerate(where) if b in rows]
            members = [rows[b][i * width : (i + 1) * width] for b, i in where if b in rows]
        return Mixer(class_index, code.sizes[class_index], width, received, places, members)

    def uncoded(self, block: int, first: int, count: int) -> Burst | None:
        """Members of a block that is in memory, or members that came uncoded."""
        index, class_index = divmod(block, self.code.blocks)
        if (rows := self.rows(block)) is not None:
            return Burst(class_index, count, None, flat(rows[first : first + count]), first)
        received = self.offered(index, class_index)
        if not received or bits.span(first, count) & ~received.members:
            return None
        width, parts = self.width(received.packing), []
        for burst in sorted(received.bursts, key=lambda burst: burst.first):
            start, stop = max(0, first - burst.first), min(burst.count, first + count - burst.first)
            if burst.coefficients is None and start < stop:
                parts.append(burst.payloads[start * width : stop * width])
        payloads = parts[0] if len(parts) == 1 else memoryview(b"".join(parts))
        return Burst(class_index, count, None, payloads, first)

    # Verified blocks in memory.

    def blank(self) -> Rows:
        return self._cache.buffers.take(self.code.block_size, self.content.width)

    def rows(self, block: int) -> Rows | None:
        rows = self.pinned.get(block)
        return self._cache.get(self, block) if rows is None else rows

    def peek(self, block: int) -> Rows | None:
        rows = self.pinned.get(block)
        return self._cache.peek(self, block) if rows is None else rows

    def load(self, block: int) -> bool:
        """Whether a verified block is in memory. If not, it is read as soon as may be."""
        if block >= self.layout.blocks or self.rows(block) is not None:
            return True
        is_on_disk = self.verified[block] and not self.is_gone(block)
        if is_on_disk and block not in self._reads and len(self._reads) < _READS:
            self._read(block, lambda _: None)
        return False

    def with_rows(self, block: int, then: Callable[[Rows], None]) -> None:
        """Hand over a verified block, at once if it is in memory."""
        if block >= self.layout.blocks or self.rows(block) is not None:
            then(self._loaded_rows(block))
        else:
            self._read(block, then)

    def load_all(self, blocks: list[int]) -> bool:
        return sum(map(self.load, blocks)) == len(blocks)

    def gather(self, index: int, then: Callable[[dict[int, Rows]], None]) -> None:
        """Hand over a segment's verified blocks at once, whatever the cache does meanwhile."""
        first, found = index * self.code.blocks, dict[int, Rows]()
        blocks = [block for block, has in enumerate(self.blocks(index)) if has]

        def got(block: int, rows: Rows) -> None:
            found[block] = rows
            if len(found) == len(blocks):
                then(found)

        if not blocks:
            then(found)
        for block in blocks:
            self.with_rows(first + block, partial(got, block))

    @property
    def hangs(self) -> bool:
        return bool(self._reads) and self._driver.now() - self._read_at > limits.STALL_SECONDS

    def keep(self, block: int, rows: Rows) -> None:
        """The block matches the manifest. It is pinned until `unpin`."""
        self.verified[block] = 1
        self.held |= 1 << block
        self.wanted &= ~(1 << block)
        self.pinned[block] = rows

    def unpin(self, block: int) -> None:
        self._cache.put(self, block, self.pinned.pop(block), self.layout.block_bytes)

    def release(self, block: int) -> None:
        """No neighbour has a use for the block, so its memory may as well be used again."""
        self._cache.discard(self, block)

    def release_all(self) -> None:
        self._cache.clear(self)

    def _loaded_rows(self, block: int) -> Rows:
        rows = self.rows(block)
        padding = self.code.block_size, self.content.width
        return np.zeros(padding, np.uint8) if rows is None else rows

    def _read(self, block: int, then: Callable[[Rows], None]) -> None:
        if not self._reads:
            self._read_at = self._driver.now()
        if block not in self._reads:
            rows = self.blank()
            self._driver.read(block, rows, partial(self._was_read, block, rows))
        self._reads.setdefault(block, []).append(then)

    def _was_read(self, block: int, rows: Rows) -> None:
        self._read_at = self._driver.now()
        self._cache.put(self, block, rows, self.layout.block_bytes)
        for then in self._reads.pop(block):
            then(rows)
        self._loaded()


def first_unset(flags: bytearray, count: int) -> list[int]:
    found: list[int] = []
    index = -1
    while len(found) < count and (index := flags.find(0, index + 1)) >= 0:
        found.append(index)
    return found
