"""Searching older copies for the blocks that are not where their files' names said they would be.

Peers give an *index* of those blocks. Each ends up in whichever way takes the fewest bytes: made
whole from old packets, completed by the packets that are missing, sent as a difference from its
base, or sent afresh.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from sncpeer import limits
from sncpeer.cores import usable_cores
from sncpeer.protocol import bits
from sncpeer.protocol.manifest import Manifest
from sncpeer.protocol.messages import BlockIndex
from sncpeer.protocol.old_packets import OldPackets
from sncpeer.storage.read.content import OnBytes, Rows
from sncpeer.storage.read.hashing import on_threads
from sncpeer.storage.reuse.old_copies import OldCopies, read_packets
from sncpeer.storage.reuse.rolling import NOWHERE, Places, Search, Sums, sums_from_bytes, sums_of

_CHUNK_BYTES = 8 * limits.MIB  # that one thread searches at a time
_MOST_THREADS = 8
# Once so many chunks have had nothing, one is searched only if a probe of it finds something.
_FRUITLESS_CHUNKS, _PROBE_STEP = 16, limits.MIB


def is_worth_indexing(lacking: int, old: int) -> bool:
    """A peer has to read what is lacking, which it does about 16 times as fast as it sends."""
    return min(lacking, old) > 0 and lacking <= 16 * old + 128 * limits.MIB


def _is_worth_searching(size: int, saved: float) -> bool:
    """Where nothing matches, a search is about 4 times as fast as a usual link."""
    return saved > 0 and size <= 4 * saved + 64 * limits.MIB


class PacketFinder:
    def __init__(
        self, manifest: Manifest, copies: OldCopies, used: Sequence[range], blocks: list[int]
    ) -> None:
        """`used` are the parts of the copies that gave whole blocks, and `blocks` the others."""
        self.blocks = blocks
        self.found = OldPackets()
        self._manifest, self._layout, self._copies = manifest, manifest.layout, copies
        self._unused = list(_between(sorted(used, key=lambda each: each.start), copies.size))
        self._places: dict[int, Places] = {}  # of a block's own packets, or of its base's
        self._sums: dict[int, bytes] = {}  # of a base

    def run(
        self,
        index: Mapping[int, BlockIndex],
        takes_packed: bool,
        store: Callable[[int, memoryview], None],
        progress: OnBytes,
    ) -> list[int]:
        """Store the blocks that are found whole, and return them. The rest is then in `found`."""
        size, found = self._layout.block_bytes, self.found
        costs = {block: each.packed if takes_packed else 1.0 for block, each in index.items()}
        bases = {b: each.base_sums for b, each in index.items() if each.base_sums and takes_packed}
        deltas = {block: costs[block] - index[block].delta for block in bases}
        for block, (places, there) in self._locate(bases, deltas, True, progress).items():
            if there.all():
                self._places[block], self._sums[block] = places, bases[block]
                costs[block] = index[block].delta
        sums = {block: each.sums for block, each in index.items()}
        whole, shorter_packed, rows = [], [], self._blank()
        for block, (places, there) in self._locate(sums, costs, not self._sums, progress).items():
            if there.all():
                read_packets(self._copies.read, places, rows)
                if self._manifest.matches(block, rows):
                    store(block, rows.reshape(-1).data)
                    whole.append(block)
                    self._sums.pop(block, None)
                progress(len(whole) * size, len(sums) * size)
            elif there.any() and 1 - there.mean() < costs[block]:
                self._places[block], found.known[block] = places, bits.from_flags(there.tobytes())
                self._sums.pop(block, None)
            elif there.any():
                shorter_packed.append(block)
        found.based, found.shorter_packed = map(bits.from_places, (self._sums, shorter_packed))
        return whole

    def read(self, block: int, into: Rows) -> bool:
        """As `BlockSource.read_old`."""
        read_packets(self._copies.read, self._places[block], into)
        expected = self._sums.get(block)
        return not expected or expected == sums_of(into)

    @property
    def reused_bytes(self) -> int:
        """In the packets that have gone into blocks of which some had to be fetched."""
        packets = sum(np.count_nonzero(self._places[b] != NOWHERE) for b in self.found.known)
        return int(packets) * self._layout.packet_bytes

    def close(self) -> None:
        self._copies.close()

    def _blank(self) -> Rows:
        return np.empty((self._layout.code.block_size, self._layout.packet_bytes), np.uint8)

    def _locate(
        self,
        wanted: Mapping[int, bytes],
        savings: Mapping[int, float],
        is_due: bool,
        progress: OnBytes,
    ) -> dict[int, tuple[Places, np.ndarray]]:
        """For each block, its packets' places and whether each is there. Zeros need no place.

        `savings` are the shares of a block that finding all of it would save. The unused parts of
        the copies are searched first, and whatever they cost if that `is_due`.
        """
        blocks, layout = sorted(wanted), self._layout
        sums = sums_from_bytes(b"".join([wanted[block] for block in blocks]))
        sums = sums.reshape(len(blocks), layout.code.block_size)
        places = np.full(sums.shape, NOWHERE, np.int64)
        weights = np.array([savings[block] for block in blocks]) * layout.packet_bytes
        for spans in (self._unused, [range(self._copies.size)]):
            missing = (places == NOWHERE) & (sums != 0)
            saved, size = float(missing.sum(axis=1) @ weights), sum(map(len, spans))
            if not (_is_worth_searching(size, saved) or (is_due and missing.any())):
                break
            places[missing] = self._search(sums[missing], spans, progress)
            # Data that is there twice, at two offsets, is found only by a second search.
            if size == self._copies.size and (places == NOWHERE).all():
                break
            is_due = False
        there = (places != NOWHERE) | (sums == 0)
        return {block: (places[row], there[row]) for row, block in enumerate(blocks)}

    def _search(self, sums: Sums, spans: Sequence[range], progress: OnBytes) -> Places:
        width, lock = self._layout.packet_bytes, threading.Lock()
        search, done, total = Search(sums, width), 0, sum(map(len, spans))
        fruitless = 0

        def look(start: int, into: memoryview) -> bool:
            self._copies.read(start, into)
            return search.look_in(into, start)

        # A packet may begin before a span, and end after a chunk.
        chunks = (
            range(max(0, start - width), min(start + _CHUNK_BYTES, span.stop))
            for span in spans
            for start in span[::_CHUNK_BYTES]
        )

        def work() -> Iterator[None]:
            nonlocal done, fruitless
            buffer = np.empty(_CHUNK_BYTES + 2 * width, np.uint8).data
            while True:
                with lock:
                    if not (chunk := next(chunks, None)):
                        return
                    progress(min(done := done + len(chunk), total), total)
                probes = (look(start, buffer[: 2 * width]) for start in chunk[::_PROBE_STEP])
                if fruitless < _FRUITLESS_CHUNKS or any(probes):
                    fruitless += not look(chunk.start, buffer[: len(chunk) + width])
                yield

        on_threads(work, min(usable_cores(), _MOST_THREADS, total // _CHUNK_BYTES + 1))
        return search.places(sums)


def _between(spans: Sequence[range], size: int) -> Iterator[range]:
    at = 0
    for span in (*spans, range(size, size)):
        if at < span.start:
            yield range(at, span.start)
        at = max(at, span.stop)
