"""A complete holder's first pass, which puts each packet into the swarm once.

It walks the partition block by block, and gives the next packets to whichever link is writable.
Spreading the pass over all classes at once would leave relays mixing classes that are still
growing, and far more of what they sent would be dependent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sncpeer.coding.code import Code
from sncpeer.swarm.drawing import Drawer
from sncpeer.swarm.ledger import Ledger
from sncpeer.swarm.link import Link
from sncpeer.swarm.pace import Pace
from sncpeer.swarm.schedule import Choice
from sncpeer.swarm.segment import Segment

_RESCUE = 12  # beats from the end of a deal until we conclude that some of it was lost


@dataclass(slots=True)
class _Deck:
    dealt: list[int]  # packets of each block, over all links
    dealt_at: float = math.inf  # the beat at which its latest block was begun
    absorbed: bool = False  # a neighbour that relays has finished the segment


class Dealer:
    def __init__(
        self,
        code: Code,
        links: Sequence[Link],
        drawer: Drawer,
        pace: Pace,
        now: Callable[[], float],
    ) -> None:
        self._blocks, self._size = code.blocks, code.block_size
        self._links = links
        self._drawer = drawer
        self._pace = pace
        self._now = now
        self._decks: dict[int, _Deck] = {}

    def deal(self, segment: Segment, ledger: Ledger, dealers: int, limit: int) -> Choice | None:
        """Several dealers split each block and code it, with a packet to spare for dependence."""
        size, deck = self._size, self._deck(segment)
        hand = min(size, size // dealers + 1)
        for block, first in enumerate(deck.dealt):
            if first < hand and (room := size - ledger.known[block]):
                count = min(limit, max(1, size // len(self._links)), hand - first, room)
                deck.dealt[block] += count
                if first == 0:
                    deck.dealt_at = self._pace.pulse(self._now())
                return Choice(segment, ledger, block, count, first if dealers == 1 else None, True)
        if deck.absorbed:
            return None
        late = self._pace.beat(self._now()) - deck.dealt_at - _RESCUE
        return self._drawer.top_up(segment, ledger, limit, late * (size / len(self._links)))

    def copy(self, segment: Segment, ledger: Ledger, limit: int) -> Choice:
        """Serve a receiver that has no other source: the first block that it lacks."""
        block = next(block for block, known in enumerate(ledger.known) if known < self._size)
        first = ledger.known[block]
        count = min(limit, self._size - first)
        if ledger.prefix[block] != first:  # then no uncoded packet is sure to be new
            return Choice(segment, ledger, block, count)
        # It may be the first of a crowd. If so these count as dealt, and it will pass them on.
        deck = self._deck(segment)
        dealt = deck.dealt[block] == first and not any(map(_is_dealt_to, self._links))
        deck.dealt[block] += count * dealt
        return Choice(segment, ledger, block, count, first, dealt)

    def tick(self) -> None:
        for index, deck in list(self._decks.items()):
            if not any(index in link.window for link in self._links):
                del self._decks[index]  # whoever comes next gets a pass of their own
            elif not deck.absorbed:
                deck.absorbed = any(_is_dealt_to(link) and link.has(index) for link in self._links)

    def _deck(self, segment: Segment) -> _Deck:
        if segment.index not in self._decks:
            self._decks[segment.index] = _Deck([0] * self._blocks)
        return self._decks[segment.index]


def _is_dealt_to(link: Link) -> bool:
    return link.terms is not None and link.terms.dealers > 0
