"""The default schedule: draws by p without replacement, from what the sender alone knows.

A packet goes out on one of three grounds.

Deal    A holder's first pass walks the partition block by block, and gives each packet to
        whichever link is writable. The receiver has it first-hand.
Quota   A relay owes each link, in each class, one packet for each that it got first-hand, since
        nobody else can supply those. The rest of the link's share is second-hand. It waits until
        the class has been dealt in full, and is paid as the relay's own rank grows, so that the
        last packets mix in everything.
Top-up  Quotas leave a few classes a little short, and the sender cannot know which. Once a segment
        is overdue, a link with no quota left sends more of it, bridges first, as a bridge packet
        makes up for any class.

Within each ground the class is the one with the lowest sent / held, ties drawn by p.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from random import Random
from weakref import ref

from sncpeer.coding.code import Code
from sncpeer.swarm.deck import Deck
from sncpeer.swarm.ledger import Ledger
from sncpeer.swarm.link import Link
from sncpeer.swarm.pace import Pace
from sncpeer.swarm.schedule import Choice, Offer, Schedule
from sncpeer.swarm.segment import Segment

# Waits, in beats of `Pace`.
_HOLD = 1.5  # from a class's first packet to its second-hand quota
_OVERDUE = 2  # from a segment's last new class to the top-up
_OVERDUE_WHEN_COMPLETE = 1  # or from our own completion, if that is sooner
_RESCUE = 9  # from the end of a deal until the dealer concludes that packets were lost

_LEAD = 0.6  # the part of full rank at which a relay has paid its whole quota
_POSTPONE = 0.5  # for each class's worth of packets that the segment still gains
_GENTLE = 0.25  # of the full rate, at which a top-up starts
_RAMP = 24  # beats, over which its mean rate gains one full rate
_LEAST_TOP_UP = 1 / 8  # of a class, for each beat overdue; a larger share counts instead
_BRIDGE_PREFERENCE = 4  # in a top-up, over what p gives them
_LONGEST_DRAW = 3  # packets; longer runs leave the classes too uneven


class BalancedSchedule(Schedule):
    def __init__(
        self, code: Code, links: Sequence[Link], now: Callable[[], float], random: Random
    ) -> None:
        super().__init__(code, links, now, random)
        self._pace = Pace(now())
        self._decks: dict[int, Deck] = {}
        self._holding: deque[tuple[float, ref[Segment], int]] = deque()
        self._usual = 0.0  # first-hand packets in a class, on recent average
        self._samples = 0
        self._worth = [p / size for p, size in zip(code.p, code.sizes, strict=True)]
        self._top_up_worth = [
            worth * (1 if index < code.blocks else _BRIDGE_PREFERENCE)
            for index, worth in enumerate(self._worth)
        ]

    def choose(self, link: Link, offers: list[Offer], limit: int, loading: bool) -> Choice | None:
        assert link.terms is not None
        beat = self._pace.beat(self._now())
        stored, relayed = [], []
        for segment, ledger in offers:
            choice = None
            if link.terms.sole and not segment.missing:
                choice = self._copy(segment, ledger, limit)
            elif segment.stored:
                stored.append((segment, ledger))
                if link.terms.dealers:
                    choice = self._first_pass(link, segment, ledger, limit, beat)
            else:
                relayed.append((segment, ledger))
                choice = self._quota(link, segment, ledger, limit)
                if choice and not any(self._has_more(*offer, beat) for offer in offers):
                    return choice._replace(last=True)
            if choice:
                return choice
        for segment, ledger in relayed:
            if choice := self._late(link, segment, ledger, limit, beat):
                return choice
        # A holder sends its share of each segment and moves on. To wait for the receiver's word
        # would waste all that is under way when it finishes.
        for segment, ledger in () if link.terms.dealers else stored:
            if (owed := math.ceil(link.terms.share * self._code.k) - sum(ledger.sent)) > 0:
                return self._draw(segment, ledger, self._worth, min(limit, owed))
        return None if loading or not stored else self._draw(*stored[0], self._top_up_worth, limit)

    def gained(self, segment: Segment, class_index: int, count: int, dealt: bool) -> list[Link]:
        if class_index >= self._code.blocks:
            return []
        segment.first_hand[class_index] += count * dealt
        # While its quotas are still coming in, a segment is slow rather than short.
        segment.due += _POSTPONE * count / self._code.block_size
        woken = []
        if class_index not in segment.seen:
            segment.seen.add(class_index)
            beat = self._pace.pulse(self._now())
            segment.due = beat + _OVERDUE
            self._holding.append((beat + _HOLD, ref(segment), class_index))
            woken = self._release(beat)
        if not segment.missing:
            beat = self._pace.beat(self._now())
            segment.due = min(segment.due, beat + _OVERDUE_WHEN_COMPLETE)
        if dealt or class_index in segment.released:
            woken += self._review(segment, class_index)
        return woken

    def opened(self, link: Link, segment: Segment, ledger: Ledger) -> None:
        for class_index in segment.seen:
            self._owed(link, segment, ledger, class_index)

    def tick(self) -> list[Link]:
        beat = self._pace.beat(self._now())
        for index, deck in list(self._decks.items()):
            if not any(index in link.window for link in self._links):
                del self._decks[index]  # whoever comes next gets a pass of their own
            elif not deck.absorbed:
                deck.absorbed = any(_is_dealt_to(link) and link.has(index) for link in self._links)
        return self._release(beat)

    def is_due(self, segment: Segment) -> bool:
        return not segment.missing or segment.due < self._pace.beat(self._now())

    def _has_more(self, segment: Segment, ledger: Ledger, beat: float) -> bool:
        return bool(ledger.ready) or segment.stored or segment.due < beat

    def _first_pass(
        self, link: Link, segment: Segment, ledger: Ledger, limit: int, beat: float
    ) -> Choice | None:
        assert link.terms is not None
        even = max(1, self._code.block_size // len(self._links))
        deck, dealers = self._deck(segment), link.terms.dealers
        if cards := deck.deal(ledger, dealers, min(limit, even)):
            block, first, count = cards
            if first == 0:
                deck.dealt_at = self._pace.pulse(self._now())
            return Choice(segment, ledger, block, count, first if dealers == 1 else None, True)
        if deck.absorbed:
            return None
        rate = self._code.block_size / len(self._links)
        return self._top_up(segment, ledger, limit, (beat - deck.dealt_at - _RESCUE) * rate)

    def _deck(self, segment: Segment) -> Deck:
        if segment.index not in self._decks:
            self._decks[segment.index] = Deck(self._code.block_size, [0] * self._code.blocks)
        return self._decks[segment.index]

    def _copy(self, segment: Segment, ledger: Ledger, limit: int) -> Choice | None:
        """Serve a receiver that has no other source: the first block that it lacks."""
        size = self._code.block_size
        block = next(block for block, known in enumerate(ledger.known) if known < size)
        first = ledger.known[block]
        count = min(limit, size - first)
        if ledger.prefix[block] != first:  # then no uncoded packet is sure to be new
            return Choice(segment, ledger, block, count)
        # It may be the first of a crowd. If so these count as dealt, and it will pass them on.
        deck = self._deck(segment)
        dealt = deck.dealt[block] == first and not any(map(_is_dealt_to, self._links))
        deck.dealt[block] += count * dealt
        return Choice(segment, ledger, block, count, first, dealt)

    def _quota(self, link: Link, segment: Segment, ledger: Ledger, limit: int) -> Choice | None:
        while ledger.ready:
            class_index = self._lowest(ledger.ready, segment, ledger, self._worth)
            if class_index is None:
                ledger.ready.clear()
            elif (owed := self._owed(link, segment, ledger, class_index)) > 0:
                if owed <= limit:
                    ledger.ready.discard(class_index)
                return Choice(segment, ledger, class_index, min(limit, owed))
        return None

    def _late(
        self, link: Link, segment: Segment, ledger: Ledger, limit: int, beat: float
    ) -> Choice | None:
        assert link.terms is not None
        # Whatever is under way when the receiver finishes is wasted. So start gently, unless the
        # link has no later segment to spend itself on.
        late = beat - segment.due
        if late > 0 and segment.index != link.window[-1]:
            late *= _GENTLE + late / _RAMP
        rate = self._code.block_size * max(link.terms.share, _LEAST_TOP_UP)
        return self._top_up(segment, ledger, limit, late * rate)

    def _top_up(self, segment: Segment, ledger: Ledger, limit: int, budget: float) -> Choice | None:
        if ledger.extra >= budget:
            return None
        limit = min(limit, math.ceil(budget - ledger.extra))
        choice = self._draw(segment, ledger, self._top_up_worth, limit)
        if choice:
            ledger.extra += choice.packets
        return choice

    def _draw(
        self, segment: Segment, ledger: Ledger, worth: list[float], limit: int
    ) -> Choice | None:
        class_index = self._lowest(range(len(worth)), segment, ledger, worth)
        if class_index is None:
            return None
        room = ledger.room(class_index, segment.ranks[class_index])
        return Choice(segment, ledger, class_index, min(limit, room, _LONGEST_DRAW))

    def _lowest(
        self, classes: Iterable[int], segment: Segment, ledger: Ledger, worth: list[float]
    ) -> int | None:
        """Of the classes with room, the one with the lowest sent / held, `held` scaled by p."""
        ranks, sent, known, spent = segment.ranks, ledger.sent, ledger.known, ledger.spent
        least, tied = math.inf, []
        for index in classes:
            rank = ranks[index]
            if rank > known[index] and rank > spent[index]:
                ratio = sent[index] / (rank * worth[index])
                if ratio < least:
                    least, tied = ratio, [index]
                elif ratio == least:
                    tied.append(index)
        if len(tied) < 2:
            return tied[0] if tied else None
        return self._random.choices(tied, [self._code.p[index] for index in tied])[0]

    def _release(self, beat: float) -> list[Link]:
        woken = []
        while self._holding and self._holding[0][0] <= beat:
            _, reference, class_index = self._holding.popleft()
            if segment := reference():
                self._samples = min(self._samples + 1, 64)
                self._usual += (segment.first_hand[class_index] - self._usual) / self._samples
                segment.released[class_index] = self._usual
                woken += self._review(segment, class_index)
        return woken

    def _review(self, segment: Segment, class_index: int) -> list[Link]:
        return [
            link
            for link in self._links
            if (ledger := link.ledgers.get(segment.index)) is not None
            and self._owed(link, segment, ledger, class_index) > 0
        ]

    def _owed(self, link: Link, segment: Segment, ledger: Ledger, class_index: int) -> int:
        """The packets of the class's quota that are due now. Keeps `ledger.ready` true."""
        assert link.terms is not None
        size, rank = self._code.block_size, segment.ranks[class_index]
        allowed = segment.first_hand[class_index]
        if (usual := segment.released.get(class_index)) is not None:
            second_hand = ledger.quotas.get(class_index)
            if second_hand is None:
                # Fixed once: a share that rose later would reopen classes that are long full.
                mean = max(0.0, link.terms.share * size - usual)
                second_hand = ledger.quotas[class_index] = int(mean + self._random.random())
            quota = allowed + second_hand
            allowed = min(quota, max(allowed, 1 + int(quota * rank / (_LEAD * size))))
        owed = min(allowed - ledger.sent[class_index], ledger.room(class_index, rank))
        if owed > 0:
            ledger.ready.add(class_index)
        else:
            ledger.ready.discard(class_index)
        return owed


def _is_dealt_to(link: Link) -> bool:
    return link.terms is not None and link.terms.dealers > 0
