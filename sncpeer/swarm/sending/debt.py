"""What a link is owed of one segment: runs of packets, each of one class."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from sncpeer.swarm.sending.ledger import Ledger


class Run(NamedTuple):
    class_index: int
    first: int | None  # uncoded members from this one on, or None for mixes
    packets: int


class Runs(deque[Run]):
    @property
    def packets(self) -> int:
        return sum(run.packets for run in self)

    def find(self, ledger: Ledger) -> int | None:
        """The place of the first run that is not of a block which the link held from the start."""
        held = ledger.held
        for place, run in enumerate(self):
            if run.class_index >= len(held) or not held[run.class_index]:
                return place
        return None

    def take(self, ledger: Ledger, limit: int) -> Run | None:
        """Remove up to `limit` packets that the link can use."""
        if (place := self.find(ledger)) is None:
            return None
        class_index, first, count = run = self[place]
        if count <= limit:
            del self[place]
            return run
        self[place] = Run(class_index, None if first is None else first + limit, count - limit)
        return Run(class_index, first, limit)


@dataclass(eq=False, slots=True)
class Debt:
    """It ends once `runs` is empty and no more can come, or when it is handed back."""

    runs: Runs = field(default_factory=Runs)  # that can be sent now
    dealer: bytes | None = None  # if it is for a deal: whose, or empty for anybody's
    quota: dict[int, int] = field(default_factory=dict)  # of blocks that we do not have in full
    released: dict[int, int] = field(default_factory=dict)  # how much of each has gone to `runs`
    may_wait: bool = False  # for first-hand packets, which a whole crowd is waiting for
