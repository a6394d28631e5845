"""The paper's rule, drawing without replacement. A link gets the first of these that there is.

1. From a holder, the next packets that it has given to nobody yet. These are *first-hand*.
2. The first-hand packets that we got, as they came. Where all are linked to all, they go to every
   link, and that is enough. In a crowd they go to a few.
3. Our share of each block, mixed from whatever we hold of it. The receiver's other links send
   theirs, so its blocks fill evenly.
4. Mixes of the overlapping classes, which make up for whichever blocks fell short.
"""

import math
from collections.abc import Callable, Iterator

from sncpeer import limits
from sncpeer.protocol import bits
from sncpeer.protocol.frames import max_burst
from sncpeer.swarm.blind.neighbour import BlindNeighbour
from sncpeer.swarm.encoder import Outgoing
from sncpeer.swarm.schedule import Context, Part

_CROWD_FRAME = 2  # packets; with nothing to go by, each long frame is a large guess
_SHARE = 0.85  # of a block, that a receiver's links send between them; the overlap brings the rest
_MOST_SHARES = 1.5  # of a segment, likewise, with the overlap
_LEAD = 4 / 3  # how far a share runs ahead of our own rank; at 1, all would wait for all
_DRAWS = 4  # a useful mix fails one time in 256, so this many failures mean that there is none

_Draw = Callable[[BlindNeighbour, int], tuple[int, int] | None]  # a class, and how many packets


class Balanced(Part[BlindNeighbour]):
    def __init__(self, context: Context, neighbours: list[BlindNeighbour]) -> None:
        super().__init__(context, neighbours)
        self._dealt = 0  # packets, counted through the whole content
        self.gets_mixes = False  # a relay has sent us its share of a block
        self._is_reading = False  # what was chosen is on its way from the disk

    def next_frame(self, neighbour: BlindNeighbour, frame: int) -> Outgoing | None:
        self._is_reading = False
        for step in (self._deal, self._pass_on, self._mix):
            if (outgoing := step(neighbour, frame)) or self._is_reading:
                return outgoing
        return None

    def links_changed(self) -> None:
        if not any(map(self._is_dealt_to, self.neighbours)):
            self._dealt = 0  # for the next crowd

    # Uncoded packets.

    def _is_dealt_to(self, neighbour: BlindNeighbour) -> bool:
        return neighbour.subscribed and neighbour.terms.dealers > 0 and self._membership.holder

    def _deal(self, neighbour: BlindNeighbour, frame: int) -> Outgoing | None:
        if not self._is_dealt_to(neighbour):
            return None
        size, step = self._code.block_size, self._code.blocks

        def lacks(each: BlindNeighbour) -> bool:
            return each.may_take(index) and each.ledger(index).known[block % step] < size

        while (block := self._dealt // size) < self._layout.blocks:
            index, first = block // step, self._dealt % size
            if lacks(neighbour):
                frame = _CROWD_FRAME if self._membership.crowded else frame
                outgoing = self._uncoded(neighbour, block, first, min(frame, size - first))
                if outgoing:
                    self._dealt += outgoing.packets.count
                    outgoing.first_hand, neighbour.reached = True, max(index, neighbour.reached)
                    if block + 1 < self._layout.blocks:
                        self._holdings.load(block + 1)
                return outgoing
            relays = list(filter(self._is_dealt_to, self.neighbours))
            is_early = not any(each.may_take(index) or each.finished[index] for each in relays)
            if is_early or any(map(lacks, relays)):
                break
            self._dealt = (block + 1) * size
        return None

    def _pass_on(self, neighbour: BlindNeighbour, frame: int) -> Outgoing | None:
        while neighbour.first_hand:
            block, first, count = neighbour.first_hand[0]
            index, class_index = divmod(block, self._code.blocks)
            neighbour.reached = max(index, neighbour.reached)
            if not neighbour.finished[index] and not neighbour.may_take(index):
                return None
            is_over = neighbour.finished[index] or self._holdings.is_gone(block)
            outgoing = None
            if not is_over and neighbour.ledger(index).known[class_index] < self._code.block_size:
                outgoing = self._uncoded(neighbour, block, first, count)
            if not self._is_reading:
                neighbour.first_hand.popleft()
            if outgoing or self._is_reading:
                return outgoing
        return None

    def _uncoded(
        self, neighbour: BlindNeighbour, block: int, first: int, count: int
    ) -> Outgoing | None:
        holdings = self._holdings
        index, class_index = divmod(block, self._code.blocks)
        self._is_reading = bool(holdings.verified[block]) and not holdings.load(block)
        if self._is_reading or not (burst := holdings.uncoded(block, first, count)):
            return None
        neighbour.ledger(index).note(burst)
        neighbour.ledger(index).sent[class_index] += count
        return Outgoing(index, burst, holdings.vouches_for(index, class_index))

    # Mixes.

    def _mixes(self) -> bool:
        """Whether first-hand packets cannot be counted on to reach everybody as they came."""
        membership = self._membership
        return self.gets_mixes or membership.crowded or len(self.neighbours) < len(membership.links)

    def _relays(self) -> int:
        """How many a neighbour has, if it has as many as we do."""
        return max(1, sum(not link.holder for link in self._membership.links.values()))

    def _mix(self, neighbour: BlindNeighbour, frame: int) -> Outgoing | None:
        for index, draw in self._work_for(neighbour):
            while drawn := draw(neighbour, index):
                outgoing = self._packets(neighbour, index, drawn[0], min(drawn[1], frame))
                if outgoing or self._is_reading:
                    return outgoing
        return None

    def _work_for(self, neighbour: BlindNeighbour) -> Iterator[tuple[int, _Draw]]:
        """Segments, each with a way to draw its classes. The most urgent come first."""
        mixes, oldest = self._mixes(), neighbour.window[:1]
        overdue = [index for index in neighbour.window if self._is_overdue(neighbour, index)]
        if mixes and neighbour.shows_progress:
            yield from ((index, self._overlap) for index in oldest if index in overdue)
        yield from ((index, self._share) for index in self._shared_segments(neighbour))
        # Beyond our share, an unfinished segment gets mixes only where nothing else would bring it.
        guesses = (mixes and neighbour.shows_progress) or self._membership.needy
        yield from (
            (index, self._any_block) for index in oldest if guesses and index not in overdue
        )
        yield from ((index, self._overlap) for index in overdue)
        yield from ((index, self._any_block) for index in neighbour.window if guesses)

    def _is_overdue(self, neighbour: BlindNeighbour, index: int) -> bool:
        """Whether a neighbour that has not finished the segment is likely to need more from us.

        Where first-hand packets are all passed on, everybody finishes together. There we wait until
        we have the next segment too.
        """
        holdings = self._holdings
        if not holdings.is_complete(index):
            return False
        if self._mixes():
            # One that shows nothing could never stop us, so it waits until we have no other use.
            return neighbour.shows_progress or not neighbour.link.mute or not holdings.wanted
        return 0 not in holdings.done[index + 1 : index + 2]

    def _shared_segments(self, neighbour: BlindNeighbour) -> list[int]:
        """A neighbour that shows nothing gets our share of all segments before it gets more."""
        if not neighbour.link.mute or neighbour.shows_progress:
            return neighbour.window
        stored = neighbour.stored
        while neighbour.reached < len(stored) and stored[neighbour.reached]:
            index = neighbour.reached
            if not neighbour.finished[index] and self._share(neighbour, index):
                return [index]
            if self._is_dealt_to(neighbour) and self._dealt < (index + 1) * self._code.k:
                break
            neighbour.reached += 1
        return neighbour.window

    def _share(self, neighbour: BlindNeighbour, index: int) -> tuple[int, int] | None:
        """A block of which we have yet to send our share, and how many packets of it."""
        if self._is_dealt_to(neighbour):
            return None
        share = neighbour.terms.share
        if not (neighbour.stored[index] or neighbour.terms.sole):
            share = _SHARE / self._relays() if self._mixes() else 0
        if not share:
            return None
        ledger, size, due = neighbour.ledger(index), self._code.block_size, {}
        for block in range(self._code.blocks):
            # A mix is useless to one that has all that went into it, so it goes as our rank grows.
            rank = self._holdings.rank(index, block)
            allowed = math.ceil(share * min(size, rank * _LEAD))
            if (count := min(allowed - ledger.sent[block], ledger.room(block, rank))) > 0:
                due[block] = count
        if not due:
            return None
        drawn = self._random.choice(list(due)) if not neighbour.terms.sole else min(due)
        return drawn, due[drawn]

    def _overlap(self, neighbour: BlindNeighbour, index: int) -> tuple[int, int] | None:
        """Of the overlapping classes, or at last of the blocks, one that it has had least of."""
        code = self._code
        classes = range(code.blocks, len(code.sizes))
        return self._least(neighbour, index, classes) or self._any_block(neighbour, index)

    def _any_block(self, neighbour: BlindNeighbour, index: int) -> tuple[int, int] | None:
        classes = range(self._code.blocks)
        return self._least(neighbour, index, classes)

    def _least(
        self, neighbour: BlindNeighbour, index: int, classes: range
    ) -> tuple[int, int] | None:
        code, ledger = self._code, neighbour.ledger(index)
        # It may have finished and have nothing to show that by. The rest can wait until we have, or
        # until we are a whole window ahead of it.
        is_near = 0 in self._holdings.done[: index + limits.WINDOW]
        may_wait = neighbour.link.mute and is_near and not self._membership.needy
        if may_wait and sum(ledger.sent) * self._relays() >= _MOST_SHARES * code.k:
            return None
        ranks = {c: self._holdings.rank(index, c) for c in classes}
        parts = {c: ledger.known[c] / rank for c, rank in ranks.items() if ledger.room(c, rank) > 0}
        if not parts:
            return None
        least = min(parts.values())
        tied = [c for c, part in parts.items() if part == least]
        (drawn,) = self._random.choices(tied, [code.p[c] for c in tied])
        return drawn, min(ledger.room(drawn, ranks[drawn]), _CROWD_FRAME)

    def _packets(
        self, neighbour: BlindNeighbour, index: int, class_index: int, count: int
    ) -> Outgoing | None:
        """Packets of the class that are new to the link, entered in its ledger."""
        holdings, ledger = self._holdings, neighbour.ledger(index)
        block = index * self._code.blocks + class_index
        # No other link can send the same members, so to mix them would gain nothing.
        is_sole = neighbour.terms.sole and class_index < self._code.blocks
        if is_sole and holdings.has(index) and (members := ledger.missing(class_index)):
            first = bits.lowest(members)
            return self._uncoded(
                neighbour, block, first, min(count, bits.run_length(members, first))
            )
        if source := holdings.source(index, class_index):
            for _ in range(_DRAWS):
                mix = source.mix(min(count, max_burst(holdings.layout, class_index)), self._random)
                if new := ledger.note_rows(class_index, mix.coefficients):
                    mix.keep(new)
                    ledger.sent[class_index] += mix.count
                    return Outgoing(index, mix, holdings.vouches_for(index, class_index))
        elif not any(map(holdings.is_gone, holdings.layout.blocks_of(index))):
            self._is_reading = True
            return None
        ledger.spent[class_index] = holdings.rank(index, class_index)
        return None
