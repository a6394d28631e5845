"""Getting the index of some blocks from neighbours, and giving it to them.

Only a fetcher with older data asks, and only for the blocks that it lacks. It does so before its
`Peer` exists, as it does for the manifest.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice

import numpy as np

from sncpeer import limits
from sncpeer.errors import ProtocolError
from sncpeer.node.links.connection import Connection
from sncpeer.node.transfer.driver import NodeDriver
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.messages import BlockIndex, Index, IndexRequest
from sncpeer.storage.blocks import BlockSource
from sncpeer.storage.reuse.index import index_of
from sncpeer.storage.reuse.rolling import SUM_BYTES

Entries = dict[int, BlockIndex]


def _most_blocks(layout: Layout) -> int:
    """In one request. Its answer must fit a frame, and take no longer than a few segments do."""
    most = limits.MAX_INDEX_PACKETS // layout.code.block_size, 4 * layout.code.blocks
    return min(limits.MAX_INDEX_BLOCKS, *most)


class IndexDownload:
    """Each link is asked for blocks that no other is working on, and then for any that are left."""

    def __init__(
        self, layout: Layout, blocks: Sequence[int], into: Entries, changed: Callable[[], None]
    ) -> None:
        self._layout, self._entries, self._changed = layout, into, changed
        self.lacking = dict.fromkeys(blocks)  # those that were asked for last are last
        self.links = self.working = 0  # that have taken part, and that still do
        self.is_over = False

    async def run(self, connection: Connection | None) -> None:
        """Take part with one link. None stands for one that is not to be asked."""
        self.links, self.working, asked = self.links + 1, self.working + 1, set[int]()
        try:
            while connection and not self.is_over:
                unasked = (block for block in self.lacking if block not in asked)
                if not (blocks := tuple(islice(unasked, _most_blocks(self._layout)))):
                    return
                for block in blocks:
                    self.lacking[block] = self.lacking.pop(block)
                asked.update(blocks)
                connection.send(IndexRequest(blocks))
                while not isinstance(answer := await connection.read_message(), Index):
                    if self.is_over:
                        return
                self._take(answer)
        finally:
            self.working -= 1
            self._changed()

    def _take(self, answer: Index) -> None:
        size = self._layout.code.block_size * SUM_BYTES
        for entry in answer.blocks:
            if len(entry.sums) != size or len(entry.base_sums) not in (0, size):
                raise ProtocolError("its index has the wrong length")
            if entry.block in self.lacking and not self.is_over:
                del self.lacking[entry.block]
                self._entries[entry.block] = entry
        self._changed()


class IndexServer:
    """It works on one block at a time, so that reads for packets get their turns."""

    def __init__(
        self, source: BlockSource, entries: Entries, driver: NodeDriver, packs: bool
    ) -> None:
        """`entries` are those that we have had from others, and it adds to them."""
        self._source, self._entries, self._driver, self._packs = source, entries, driver, packs
        self._layout = source.manifest.layout
        self._waiting: dict[Connection, tuple[int, ...]] = {}
        self._is_busy = False

    def request(self, connection: Connection, request: IndexRequest) -> None:
        if len(request.blocks) > _most_blocks(self._layout):
            raise ProtocolError("it asked for too long an index")
        if max(request.blocks, default=0) >= max(1, self._layout.blocks):
            raise ProtocolError("it named a block that does not exist")
        self._waiting[connection] = request.blocks
        self._serve()

    def _serve(self) -> None:
        entries, held = self._entries, self._source.held
        for connection, blocks in list(self._waiting.items()):
            unmade = next((b for b in blocks if b not in entries and any(held[b : b + 1])), None)
            if unmade is None or connection.tls.closed.done():
                del self._waiting[connection]
                connection.send(Index(tuple(entries[b] for b in blocks if b in entries)))
            elif not self._is_busy:
                self._is_busy = True
                self._driver.on_reader(partial(self._make, unmade), self._made)

    def _make(self, block: int) -> BlockIndex:
        rows = np.empty((self._layout.code.block_size, self._layout.packet_bytes), np.uint8)
        self._source.read_block(block, rows)
        return index_of(block, rows, self._source.base, self._packs)

    def _made(self, entry: BlockIndex) -> None:
        self._entries[entry.block], self._is_busy = entry, False
        self._serve()
