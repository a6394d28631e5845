"""The way from packets to the disk: store by class, decode, verify, write."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from sncpeer.swarm.driver import Driver
from sncpeer.swarm.encoder import Rows, flat
from sncpeer.swarm.holding.decoding import OverlapDecoder, solve_block
from sncpeer.swarm.holding.holdings import Holdings
from sncpeer.swarm.holding.segment import Arrival, Received, Segment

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

    def act(self) -> None:
        """A job or a write has ended."""


class Receiver:
    def __init__(
        self, holdings: Holdings, driver: Driver, listener: Listener, inactivation: bool
    ) -> None:
        self._holdings = holdings
        self._code = holdings.code
        self._driver = driver
        self._listener = listener
        self._inactivation = inactivation
        self._writing: set[int] = set()
        self._jobs = 0
        self.gained_at = self.verified_at = driver.now()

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

    def add(self, segment: Segment, arrival: Arrival) -> int:
        """Take packets in, and count the innovative ones."""
        holdings, class_index = self._holdings, arrival.burst.class_index
        lacking = self._code.sizes[class_index]
        lacking -= holdings.verified_members(segment.index, class_index)
        if not (lacking and (gained := segment.add(arrival))):
            return 0
        self.gained_at = self._driver.now()
        received = segment.classes[class_index]
        if overlap := segment.overlap:
            overlap.waiting.append(arrival.burst)
            missing = holdings.blocks(segment.index).count(0) * self._code.block_size
            overlap.promising |= received.rank >= lacking or segment.rank >= missing
            self._decode_overlap(segment)
        elif class_index >= self._code.blocks:
            self._begin_overlap(segment)
        elif received.rank == lacking:
            self._decode_block(segment, class_index, received)
        self._listener.changed(segment.index, class_index)
        return gained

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

    def seal(self, segment: Segment, sealed: bool) -> None:
        segment.sealed = sealed
        for class_index in segment.classes:
            self._listener.changed(segment.index, class_index)

    # Decoding.

    def _decode_block(self, segment: Segment, block: int, received: Received) -> None:
        bursts, shape = received.bursts, (self._code.block_size, self._holdings.content.width)
        if len(bursts) == 1 and bursts[0].coefficients is None:  # the frame is the block
            bursts, rows = [], np.frombuffer(bursts[0].payloads, np.uint8).reshape(shape)
        else:
            rows = self._holdings.blank()
        self._work(
            segment,
            lambda: {block: solve_block(bursts, rows)},
            lambda: segment.classes.get(block) is received,
        )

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

            def is_current() -> bool:
                overlap.busy = False
                return segment.overlap is overlap

            def settled(is_determined: bool) -> None:
                self._jobs -= 1
                if is_determined and segment.overlap is overlap:
                    self._listener.determined(segment.index)
                self._work(segment, overlap.compute, is_current)

            self._jobs += 1
            self._driver.work(partial(overlap.settle, bursts), settled)

    def _work(
        self, segment: Segment, solve: Callable[[], dict[int, Rows]], is_current: Callable[[], bool]
    ) -> None:
        """`is_current` is asked afterwards: it is false if the packets have been thrown away."""
        matches, first = self._holdings.content.matches, segment.index * self._code.blocks

        def job() -> Decoded:
            solved = solve().items()
            return {b: rows if matches(first + b, flat(rows)) else None for b, rows in solved}

        def then(decoded: Decoded) -> None:
            self._jobs -= 1
            failed = is_current() and any(rows is None for rows in decoded.values())
            for block, rows in decoded.items():
                if rows is not None and not self._holdings.verified[first + block]:
                    self._keep(segment, block, rows)
            if failed and not self._holdings.done[segment.index]:
                segment.failed = True
                self._listener.decoded(segment)
            self._decode_overlap(segment)
            self._listener.act()

        self._jobs += 1
        self._driver.work(job, then)

    # Writing.

    def _keep(self, segment: Segment, block: int, rows: Rows) -> None:
        holdings, index = self._holdings, segment.index
        self.gained_at = self.verified_at = self._driver.now()
        holdings.keep(index * self._code.blocks + block, rows)
        segment.classes.pop(block, None)
        if holdings.is_complete(index):
            holdings.done[index] = 1
            del holdings.open[index]
            segment.overlap = None
            self._listener.decoded(segment)
        self._listener.changed(index, block)
        if not holdings.streams:
            self._write(index * self._code.blocks + block)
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
        self.gained_at = self._driver.now()
        self._listener.act()
