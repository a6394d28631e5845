"""Where each segment of the content is: missing, being received, on the shelf or on disk."""

from collections.abc import Callable
from dataclasses import dataclass

from sncpeer.protocol.layout import Layout
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.holding.segment import Rows, Segment
from sncpeer.swarm.holding.shelf import Shelf, Slot


@dataclass(frozen=True)
class Content:
    layout: Layout
    matches: Callable[[int, memoryview], bool]  # whether a block's bytes are the manifest's
    width: int  # of a payload: the layout's packet size, or 0 to simulate without payloads


class Holdings:
    def __init__(
        self,
        content: Content,
        held: bytes,
        skipped: bytes,
        streams: bool,
        shelf: Shelf,
        driver: Driver,
        wake: Callable[[], None],
    ) -> None:
        """The first four are as for a `Peer`. `wake` hears of each load."""
        self.content = content
        self.layout = layout = content.layout
        self._shelf = shelf
        self._driver = driver
        self._wake = wake
        self._loading: Slot | None = None
        self.verified = bytearray(held)
        self.verified_blocks = self.verified.count(1)
        self.stored = bytearray(map(self.is_complete, range(layout.segments)))
        self.brought = bytes(self.stored)
        self.skipped = skipped.ljust(layout.segments, b"\0")
        self.streams = streams
        self.wanted_blocks = layout.blocks - sum(
            len(layout.blocks_of(index)) for index, flag in enumerate(skipped) if flag
        )
        self.open: dict[int, Segment] = {}
        step = layout.code.blocks
        self.partial = {  # segments of which some blocks are verified, and not all; a sorted set
            index: None
            for index, stored in enumerate(self.stored)
            if not stored and 1 in held[index * step : (index + 1) * step]
        }

    def is_complete(self, index: int) -> bool:
        return 0 not in self.blocks(index)

    def is_gone(self, index: int) -> bool:
        """Whether we shall never have the segment to send, or never again."""
        if self.streams and self.stored[index]:
            return self._shelf.get(self, index) is None
        return bool(self.skipped[index])

    def keep(self, index: int, blocks: list[int]) -> None:
        """These blocks of an open segment match the manifest."""
        self.partial[index] = None
        self.verified_blocks += len(blocks)
        for block in blocks:
            self.verified[index * self.layout.code.blocks + block] = 1

    def blocks(self, index: int) -> bytearray:
        """A byte for each block of the segment, set if it is verified or is padding."""
        blocks = self.layout.blocks_of(index)
        return self.verified[blocks.start : blocks.stop].ljust(self.layout.code.blocks, b"\1")

    def blank(self, index: int) -> Rows:
        """Memory for a segment, with its padding in place."""
        code = self.layout.code
        rows = self._shelf.recycler.take(code.k, self.content.width)
        rows[len(self.layout.blocks_of(index)) * code.block_size :] = 0
        return rows

    def find(self, index: int, urgent: bool) -> Segment | None:
        """The segment if it is in memory. If it is on disk, start to read it when there is room."""
        if segment := self.open.get(index):
            return segment
        if not self.stored[index]:
            return None
        if slot := self._shelf.get(self, index):
            return slot.segment
        if self._loading or self.streams:
            return None
        size = self.layout.segment_bytes
        if slot := self._shelf.claim(self, index, size, self._driver.now(), urgent):
            self._loading = slot
            self._driver.read(
                index, self.blank(index), lambda rows: self._loaded(slot, index, rows)
            )
        return None

    @property
    def hangs(self) -> bool:
        return self._loading is not None and self._loading.hangs(self._driver.now())

    def used(self, index: int) -> None:
        if slot := self._shelf.get(self, index):
            slot.used = self._driver.now()

    def shelve(self, index: int) -> None:
        """An open segment is now all on disk."""
        self.stored[index] = 1
        self.partial.pop(index, None)
        self._shelf.put(self, self.open.pop(index), self.layout.segment_bytes, self._driver.now())

    def release(self, index: int) -> None:
        """The segment is neither open nor on the shelf any more."""
        self._driver.release(index)

    def keep_only(self, wanted: set[int]) -> None:
        self._shelf.keep_only(self, wanted)

    def close(self) -> None:
        self.open.clear()
        self._shelf.clear(self)

    def _loaded(self, slot: Slot, index: int, rows: Rows) -> None:
        self._loading = None
        slot.segment = Segment.whole(index, self.layout.wire_code, rows)
        slot.since = slot.used = self._driver.now()
        self._wake()
