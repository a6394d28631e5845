"""A complete holder's first pass over a segment, which puts each packet into the swarm once."""

import math
from dataclasses import dataclass

from sncpeer.swarm.ledger import Ledger


@dataclass(slots=True)
class Deck:
    size: int  # of a block
    dealt: list[int]  # packets of each block, over all links
    dealt_at: float = math.inf  # the beat of the latest deal
    absorbed: bool = False  # a neighbour that relays has finished the segment

    def deal(self, ledger: Ledger, dealers: int, limit: int) -> tuple[int, int, int] | None:
        """The next cards that the link can use, as (block, first, count).

        Several dealers split a block, and add a packet each because random ones can be dependent.
        """
        hand = self.size if dealers == 1 else min(self.size, self.size // dealers + 1)
        for block, first in enumerate(self.dealt):
            if first < hand and (room := self.size - ledger.known[block]):
                count = min(limit, hand - first, room)
                self.dealt[block] += count
                return block, first, count
        return None
