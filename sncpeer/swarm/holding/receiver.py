"""The way from packets to the disk: store by class, decode, verify, write."""

from functools import partial
from typing import Protocol

import numpy as np

from sncpeer.protocol import packing
from sncpeer.protocol.packing import Packed
from sncpeer.swarm.driver import Driver
from sncpeer.swarm.encoder import Rows, flat
from sncpeer.swarm.holding.decoding import OverlapDecoder, known_bursts, solve_block
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.holding.packer import Packer
from sncpeer.swarm.holding.segment import Arrival, Received, Segment
from sncpeer.swarm.holding.wishes import Wishes

Decoded = dict[int, Rows | None]  # by block of the segment; None if it is not the manifest's


class Listener(Protocol):
    def changed(self, segment: int, class_index: int) -> None:
        """What we can send of a class is more, or less, than it was."""

    def retracted(self, segment: int) -> None:
        """Packets of the segment have been thrown away."""

    def determined(self, segment: int) -> None:
        """No more packets of it are needed, although its blocks have yet to be computed."""

    def decoded(self, segment: Segment) -> None:
        """The segment has failed, or is complete."""

    def written(self, block: int) -> None:
        """It has gone from the window to the cache."""

    def act(self) -> None:
        """A job has ended."""


class Receiver:
    def __init__(
        self,
        holdings: Holdings,
        wishes: Wishes,
        packer: Packer,
        driver: Driver,
        listener: Listener,
        inactivation: bool,
    ) -> None:
        self._holdings, self._wishes, self._packer = holdings, wishes, packer
        self._code = holdings.code
        self._driver = driver
        self._listener = listener
        self._inactivation = inactivation
        self._writing: set[int] = set()
        self._jobs = 0
        self.gained_at = self.verified_at = driver.now()
        self.spared_bytes = 0  # of verified blocks, that did not have to come
        self.compressed_bytes = 0  # the content's own part of those, that packing has spared

    @property
    def complete(self) -> bool:
        return not (self._holdings.wanted or self._holdings.pinned)

    @property
    def busy(self) -> bool:
        """Whether work of our own is under way that may make room for more packets."""
        return bool(self._jobs or self._writing)

    def open(self, index: int) -> Segment:
        """The segment, which must be wanted."""
        if index not in self._holdings.open:
            self._holdings.open[index] = Segment(index, self._code)
        return self._holdings.open[index]

    def fits(self, block: int, arriving: int) -> bool:
        """Whether packets of that packing go with what we have, or want, of the block."""
        if self._holdings.verified[block]:
            return True
        received = self._holdings.received(block)
        return packing.fits(arriving, received.packing if received else self._wishes.of(block))

    def add(self, segment: Segment, arrival: Arrival) -> int:
        """Take packets in, and count the innovative ones."""
        holdings, class_index = self._holdings, arrival.burst.class_index
        lacking = self._code.sizes[class_index]
        lacking -= holdings.verified_members(segment.index, class_index)
        is_block = class_index < self._code.blocks
        known = self._wishes.old.known.get(self._number(segment, class_index), 0) * is_block
        if not (lacking and (gained := segment.add(arrival, known))):
            return 0
        self.gained_at = self._driver.now()
        received = segment.classes[class_index]
        if overlap := segment.overlap:
            overlap.waiting.append(arrival.burst)
            missing = holdings.blocks(segment.index).count(0) * self._code.block_size
            overlap.promising |= received.rank >= lacking or segment.rank >= missing
            self._decode_overlap(segment)
        elif not is_block:
            self._begin_overlap(segment)
        elif received.rank + received.known.bit_count() == lacking:
            self._decode_block(segment, class_index, received)
        self._listener.changed(segment.index, class_index)
        return gained

    def supply(self, block: int, rows: Rows) -> None:
        """It has come whole, and not from a neighbour."""
        index, class_index = divmod(block, self._code.blocks)
        self.spared_bytes += self._holdings.layout.block_bytes
        self._keep(self.open(index), class_index, rows)

    def restart(self, segment: Segment, keep: list[Arrival]) -> None:
        """Throw away all that is not verified, except for `keep`."""
        classes, segment.classes = segment.classes, {}
        segment.overlap, segment.failed, gained_at = None, False, self.gained_at
        for arrival in keep:
            self.add(segment, arrival)
        self.gained_at = gained_at
        self._listener.retracted(segment.index)
        for class_index in classes:
            self._listener.changed(segment.index, class_index)

    def begin_again(self, block: int) -> None:
        """What we want of the block has changed. Of its packets, plain ones are still good."""
        index, class_index = divmod(block, self._code.blocks)
        if (segment := self._holdings.open.get(index)) and class_index in segment.classes:
            received, gained_at = segment.classes.pop(class_index), self.gained_at
            for arrival in () if received.packing else received.arrivals:
                self.add(segment, arrival)
            self.gained_at = gained_at
        self._listener.changed(index, class_index)
        self._listener.retracted(index)

    def want_all_plain(self, keeps_known: bool) -> None:
        """For the rest of the fetch."""
        holdings, known = self._holdings, self._wishes.old.known
        self._wishes.want_all_plain()
        for block in [] if keeps_known else [b for b in known if not holdings.verified[b]]:
            del known[block]
        for segment in list(holdings.open.values()):
            for class_index, received in list(segment.classes.items()):
                if received.packing or (received.known and not keeps_known):
                    self.begin_again(self._number(segment, class_index))

    def seal(self, segment: Segment, sealed: bool) -> None:
        segment.sealed = sealed
        for class_index in segment.classes:
            self._listener.changed(segment.index, class_index)

    # Decoding.

    def _number(self, segment: Segment, block: int) -> int:
        return segment.index * self._code.blocks + block

    def _decode_block(self, segment: Segment, block: int, received: Received) -> None:
        if not (received.known or packing.method_of(received.packing) >= packing.DELTA):
            self._solve(segment, block, received, None)
            return
        old = self._holdings.blank()

        def was_read(_: bool) -> None:
            self._jobs -= 1
            self._solve(segment, block, received, old)  # the digest will tell if it has changed

        self._jobs += 1
        self._driver.read_old(self._number(segment, block), old, was_read)

    def _solve(self, segment: Segment, block: int, received: Received, old: Rows | None) -> None:
        holdings, number = self._holdings, self._number(segment, block)
        bursts, codec = received.bursts, holdings.content.codec
        shape = self._code.block_size, holdings.width(received.packing)
        if old is not None and received.known:
            bursts, rows = known_bursts(old, received.known) + bursts, old
        elif len(bursts) == 1 and bursts[0].coefficients is None:  # the frame is the block
            bursts, rows = [], np.frombuffer(bursts[0].payloads, np.uint8).reshape(shape)
        else:
            rows = np.empty(shape, np.uint8) if received.packing else holdings.blank()
        packed = Packed(received.packing, rows)
        plain = holdings.blank() if received.packing else rows

        def job() -> tuple[bool, bool]:
            """Whether it is the manifest's block and, if not, whether older data may be why."""
            solve_block(bursts, rows)
            if codec and packed.packing and not codec.unpack(packed, old, plain):
                return False, False
            if holdings.content.matches(number, flat(plain)):
                return True, False
            return False, old is not None and not (
                codec and packed.packing and not codec.is_intact(packed)
            )

        def then(outcome: tuple[bool, bool]) -> None:
            self._jobs -= 1
            (is_good, doubts_old), is_current = outcome, segment.classes.get(block) is received
            if is_good and not holdings.verified[number]:
                self._count_spared(number, received)
                self._packer.keep(number, packed, self._wishes.of(number))
            if doubts_old and is_current:
                self._wishes.distrust_old(number)
                self.begin_again(number)
            self._decoded(
                segment, {block: plain if is_good else None}, is_current and not doubts_old
            )

        self._jobs += 1
        self._driver.work(job, then)

    def _count_spared(self, block: int, received: Received) -> None:
        layout = self._holdings.layout
        came = received.rank * layout.width(received.packing)
        self.spared_bytes += layout.block_bytes - came
        if received.packing:
            self.compressed_bytes += max(0, len(layout.span(block)) - came)

    def _begin_overlap(self, segment: Segment) -> None:
        holdings = self._holdings
        bursts = [burst for each in segment.classes.values() for burst in each.bursts]
        width = holdings.content.width
        overlap = segment.overlap = OverlapDecoder(self._code, width, self._inactivation, bursts)

        def begin(known: dict[int, Rows]) -> None:
            overlap.begin(known)
            self._decode_overlap(segment)

        holdings.gather(segment.index, begin)

    def _decode_overlap(self, segment: Segment) -> None:
        overlap = segment.overlap
        if overlap and overlap.promising and not (overlap.busy or segment.failed):
            bursts, overlap.waiting = overlap.waiting, []
            overlap.busy, overlap.promising = True, False

            def settled(is_determined: bool) -> None:
                self._jobs -= 1
                if is_determined and segment.overlap is overlap:
                    self._listener.determined(segment.index)
                self._compute(segment, overlap)

            self._jobs += 1
            self._driver.work(partial(overlap.settle, bursts), settled)

    def _compute(self, segment: Segment, overlap: OverlapDecoder) -> None:
        matches, first = self._holdings.content.matches, segment.index * self._code.blocks

        def job() -> Decoded:
            solved = overlap.compute().items()
            return {b: rows if matches(first + b, flat(rows)) else None for b, rows in solved}

        def then(decoded: Decoded) -> None:
            self._jobs -= 1
            overlap.busy = False
            self._decoded(segment, decoded, segment.overlap is overlap)

        self._jobs += 1
        self._driver.work(job, then)

    def _decoded(self, segment: Segment, decoded: Decoded, is_current: bool) -> None:
        """A failure counts only if the packets have not been thrown away meanwhile."""
        for block, rows in decoded.items():
            if rows is not None and not self._holdings.verified[self._number(segment, block)]:
                self._keep(segment, block, rows)
        failed = is_current and any(rows is None for rows in decoded.values())
        if failed and not self._holdings.done[segment.index]:
            segment.failed = True
            self._listener.decoded(segment)
        self._decode_overlap(segment)
        self._listener.act()

    # Writing.

    def _keep(self, segment: Segment, block: int, rows: Rows) -> None:
        holdings, index, number = self._holdings, segment.index, self._number(segment, block)
        self.gained_at = self.verified_at = self._driver.now()
        holdings.keep(number, rows)
        segment.classes.pop(block, None)
        if not holdings.wanted:
            self._wishes.finish()
        if holdings.is_complete(index):
            holdings.done[index] = 1
            del holdings.open[index]
            segment.overlap = None
            self._listener.decoded(segment)
        self._listener.changed(index, block)
        if not holdings.streams:
            self._write(number)
            return
        # A stream is written in order, a segment at a time: until then its decoder may need them.
        unfinished = holdings.unfinished(1) or [holdings.layout.segments]
        for each in sorted(holdings.pinned.keys() - self._writing):
            if each < unfinished[0] * self._code.blocks:
                self._write(each)

    def _write(self, block: int) -> None:
        self._writing.add(block)
        self._driver.write(block, self._holdings.pinned[block], partial(self._written, block))

    def _written(self, block: int) -> None:
        self._writing.remove(block)
        self._holdings.unpin(block)
        if self._packer.has_packed(block) and not self._holdings.streams:
            self._holdings.release(block)  # most will order it packed, and the rest can wait
        self.gained_at = self._driver.now()
        self._listener.written(block)
