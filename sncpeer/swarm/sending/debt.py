"""What a link is owed of one segment: runs of packets, each of one class."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from sncpeer.coding.burst import Burst
from sncpeer.coding.code import Code
from sncpeer.swarm.sending.ledger import Ledger


class Run(NamedTuple):
    class_index: int
    packets: int
    first: int | None = None  # they are uncoded: the class's members from this one on
    made: Burst | None = None  # they are these, as they came; otherwise they are yet to be mixed

    def is_for(self, ledger: Ledger) -> bool:
        """Whether the link can use it: it is not of a block which the link held from the start."""
        return self.class_index >= len(ledger.held) or not ledger.held[self.class_index]


class Runs(deque[Run]):
    @property
    def packets(self) -> int:
        return sum(run.packets for run in self) if self else 0

    def packets_for(self, ledger: Ledger) -> int:
        """Of those runs that the link can use. It never takes the others."""
        return sum(run.packets for run in self if run.is_for(ledger))

    def find(self, ledger: Ledger) -> int | None:
        """The place of the first run that the link can use."""
        for place, run in enumerate(self):
            if run.is_for(ledger):
                return place
        return None

    def take(self, ledger: Ledger, limit: int) -> Run | None:
        """Remove about `limit` packets at most, that the link can use."""
        if (place := self.find(ledger)) is None:
            return None
        class_index, count, first, made = run = self[place]
        if count <= limit or made:
            del self[place]
            return run
        self[place] = Run(class_index, count - limit, None if first is None else first + limit)
        return Run(class_index, limit, first)


@dataclass(eq=False, slots=True)
class Debt:
    """It ends once `runs` is empty and no more can come, or when it is handed back."""

    runs: Runs = field(default_factory=Runs)  # that can be sent now
    deal: bytes | None = None  # the name of the deal that it is for, if any
    quota: dict[int, int] = field(default_factory=dict)  # of blocks that are still coming in
    released: dict[int, int] = field(default_factory=dict)  # how much of each has gone to `runs`
    may_wait: bool = False  # behind first-hand packets, which a whole crowd is waiting for


def first_hand_runs(burst: Burst, code: Code, most_mixes: int) -> Iterator[Run]:
    """How to pass a burst on. Members of a block are looked up when they go; the rest is kept."""
    c, count = burst.class_index, burst.count
    if burst.coefficients is None and c < code.blocks:
        yield Run(c, count, burst.first)
    elif burst.coefficients is not None and count <= most_mixes:
        yield Run(c, count, made=burst)
    else:
        for at in range(0, count, most_mixes):
            part = burst.select(list(range(at, min(count, at + most_mixes))), code.sizes[c])
            yield Run(c, part.count, made=part)
