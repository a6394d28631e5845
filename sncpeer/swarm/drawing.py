"""Drawing classes by p without replacement: the lowest sent / held goes next; ties are drawn."""

import math
from collections.abc import Iterable
from random import Random

from sncpeer.coding.code import Code
from sncpeer.swarm.ledger import Ledger
from sncpeer.swarm.schedule import Choice
from sncpeer.swarm.segment import Segment

_BRIDGE_PREFERENCE = 4  # in a top-up, over what p gives them
_LONGEST_DRAW = 3  # packets; longer runs leave the classes too uneven


class Drawer:
    def __init__(self, code: Code, random: Random) -> None:
        self._p = code.p
        self._random = random
        # What each packet held counts for, so that a full class counts for its p.
        self._worth = [p / size for p, size in zip(code.p, code.sizes, strict=True)]
        self._top_up_worth = [
            worth * (1 if index < code.blocks else _BRIDGE_PREFERENCE)
            for index, worth in enumerate(self._worth)
        ]

    def lowest(
        self, classes: Iterable[int], segment: Segment, ledger: Ledger, top_up: bool = False
    ) -> int | None:
        """The next of these classes, among those that could still add something."""
        worth = self._top_up_worth if top_up else self._worth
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
        return self._random.choices(tied, [self._p[index] for index in tied])[0]

    def draw(
        self, segment: Segment, ledger: Ledger, limit: int, top_up: bool = False
    ) -> Choice | None:
        class_index = self.lowest(range(len(self._p)), segment, ledger, top_up)
        if class_index is None:
            return None
        room = ledger.room(class_index, segment.ranks[class_index])
        return Choice(segment, ledger, class_index, min(limit, room, _LONGEST_DRAW))

    def top_up(self, segment: Segment, ledger: Ledger, limit: int, budget: float) -> Choice | None:
        """Draw, bridges first, until the link has had `budget` packets of top-up."""
        if ledger.extra >= budget:
            return None
        choice = self.draw(segment, ledger, min(limit, math.ceil(budget - ledger.extra)), True)
        if choice:
            ledger.extra += choice.packets
        return choice
