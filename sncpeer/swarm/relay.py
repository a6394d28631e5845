"""What a relay owes each link, of a segment that it is receiving or has just received.

Its quota of a block is one packet for each that it got first-hand, since nobody else can supply
those, and then the rest of the link's share, second-hand. That part waits until the block has been
dealt in full, and is paid as the relay's own rank grows, so that the last packets mix in the most.

Quotas leave a few blocks a little short, and no sender can know which. So an overdue segment is
topped up, bridges first, as a bridge packet makes up for any block.
"""

from collections import deque
from collections.abc import Callable, Sequence
from weakref import ref

from sncpeer.coding.code import Code
from sncpeer.swarm.drawing import Drawer
from sncpeer.swarm.ledger import Ledger
from sncpeer.swarm.link import Link
from sncpeer.swarm.pace import Pace
from sncpeer.swarm.schedule import Choice
from sncpeer.swarm.segment import Segment

# Waits, in beats of `Pace`.
_HOLD = 1.75  # from a block's first packet to its second-hand quota
_OVERDUE = 2  # from a segment's last new block to the top-up
_POSTPONE = 0.25  # more, for each block's worth of packets that the segment still gains
_OVERDUE_WHEN_COMPLETE = 1  # or from our own completion, if that is sooner
_RAMP = 40  # over which a top-up's mean rate gains one full rate

_GENTLE = 0.125  # of the full rate, at which a top-up starts
_LEAST_TOP_UP = 1 / 8  # the full rate, in blocks a beat, unless the link's share is larger
_LEAD = 0.75  # the part of full rank at which a relay has paid its whole quota
_MEMORY = 64  # blocks over which the usual number of first-hand packets is taken


class Relay:
    def __init__(
        self,
        code: Code,
        links: Sequence[Link],
        drawer: Drawer,
        pace: Pace,
        now: Callable[[], float],
    ) -> None:
        self._size = code.block_size
        self._links = links
        self._drawer = drawer
        self._pace = pace
        self._now = now
        self._holding: deque[tuple[float, ref[Segment], int]] = deque()
        self._usual = 0.0  # first-hand packets in a block
        self._samples = 0

    def quota(self, link: Link, segment: Segment, ledger: Ledger, limit: int) -> Choice | None:
        while ledger.ready:
            block = self._drawer.lowest(ledger.ready, segment, ledger)
            if block is None:
                ledger.ready.clear()
            elif (owed := self.owed(link, segment, ledger, block)) > 0:
                if owed <= limit:
                    ledger.ready.discard(block)
                return Choice(segment, ledger, block, min(limit, owed))
        return None

    def top_up(self, link: Link, segment: Segment, ledger: Ledger, limit: int) -> Choice | None:
        assert link.terms is not None
        # Whatever is under way when the receiver finishes is wasted. So start gently, unless the
        # link has no later segment to spend itself on.
        late = self._pace.beat(self._now()) - segment.due
        if late > 0 and segment.index != link.window[-1]:
            late *= _GENTLE + late / _RAMP
        rate = self._size * max(link.terms.share, _LEAST_TOP_UP)
        return self._drawer.top_up(segment, ledger, limit, late * rate)

    def gained(self, segment: Segment, block: int, count: int, dealt: bool) -> list[Link]:
        segment.first_hand[block] += count * dealt
        # While its quotas are still coming in, a segment is slow rather than short.
        segment.due += _POSTPONE * count / self._size
        woken = []
        if block not in segment.seen:
            segment.seen.add(block)
            beat = self._pace.pulse(self._now())
            segment.due = beat + _OVERDUE
            self._holding.append((beat + _HOLD, ref(segment), block))
            woken = self.release(beat)
        if not segment.missing:
            beat = self._pace.beat(self._now())
            segment.due = min(segment.due, beat + _OVERDUE_WHEN_COMPLETE)
        if dealt or block in segment.released:
            woken += self._review(segment, block)
        return woken

    def release(self, beat: float) -> list[Link]:
        """Let second-hand quotas go for the blocks whose wait is over."""
        woken = []
        while self._holding and self._holding[0][0] <= beat:
            _, reference, block = self._holding.popleft()
            if segment := reference():
                self._samples = min(self._samples + 1, _MEMORY)
                self._usual += (segment.first_hand[block] - self._usual) / self._samples
                segment.released[block] = self._usual
                woken += self._review(segment, block)
        return woken

    def owed(self, link: Link, segment: Segment, ledger: Ledger, block: int) -> int:
        """The packets of the block's quota that are due now. Keeps `ledger.ready` true."""
        assert link.terms is not None
        rank, allowed = segment.ranks[block], segment.first_hand[block]
        asked, fair = link.terms.share * self._size, min(self._usual, self._size / len(self._links))
        if allowed and asked < fair:
            # A share too small for all that is first-hand: each link gets a part, and relays it.
            allowed = min(allowed, max(1, int(allowed * asked / fair + ledger.dither(block))))
        if (usual := segment.released.get(block)) is not None:
            second_hand = ledger.quotas.get(block)
            if second_hand is None:
                # Fixed once: a share that rose later would reopen blocks that are long full.
                mean = max(0.0, asked - usual)
                second_hand = ledger.quotas[block] = int(mean + ledger.dither(block))
            quota = allowed + second_hand
            allowed = min(quota, max(allowed, 1 + int(quota * rank / (_LEAD * self._size))))
        owed = min(allowed - ledger.sent[block], ledger.room(block, rank))
        if owed > 0:
            ledger.ready.add(block)
        else:
            ledger.ready.discard(block)
        return owed

    def _review(self, segment: Segment, block: int) -> list[Link]:
        return [
            link
            for link in self._links
            if (ledger := link.ledgers.get(segment.index)) is not None
            and self.owed(link, segment, ledger, block) > 0
        ]
