"""The packets of one segment that are not verified yet, stored by class."""

from dataclasses import dataclass, field

from sncpeer.coding.buffer import ClassBuffer
from sncpeer.coding.burst import Burst, unit_rows
from sncpeer.coding.code import Code
from sncpeer.protocol import bits
from sncpeer.protocol.packing import PLAIN
from sncpeer.swarm.holding.decoding import OverlapDecoder
from sncpeer.swarm.link import Link


@dataclass(slots=True)
class Arrival:
    link: Link
    burst: Burst
    checked: bool  # as its sender claimed
    warned: bool  # its sender had by then been told that it passes bad packets on
    at: float
    packing: int = PLAIN


class Received(ClassBuffer):
    """A class's innovative packets, all of one packing, and where each came from.

    Packets that are `known` from older data count in the basis and not in the rank. They may be
    wrong, so they are never passed on, and they stay on disk until the block is decoded.
    """

    __slots__ = ("arrivals", "known", "members", "packing")

    def __init__(self, size: int, packing: int = PLAIN, known: int = 0) -> None:
        super().__init__(size)
        self.arrivals: list[Arrival] = []
        self.members = 0  # a bit for each that came uncoded
        self.packing, self.known = packing, known
        if known:
            self.basis.add(member_rows(size, known))


def member_rows(size: int, members: int) -> bytes:
    return b"".join([unit_rows(size, each, 1) for each in bits.each(members)])


@dataclass(eq=False, slots=True)
class Segment:
    index: int
    code: Code
    classes: dict[int, Received] = field(default_factory=dict)
    overlap: OverlapDecoder | None = None  # once a packet has come in a class that is no block
    checked: bool = False  # every stored packet has passed a checksum
    sealed: bool = False  # none of them may be passed on
    failed: bool = False  # a block did not match the manifest

    @property
    def rank(self) -> int:
        """The sum over the classes, which is an upper bound where they overlap."""
        return sum(each.rank for each in self.classes.values())

    def add(self, arrival: Arrival, known: int = 0) -> int:
        """Keep the innovative packets, which are then the arrival's burst, and count them."""
        class_index = arrival.burst.class_index
        received = self.classes.get(class_index) or Received(
            self.code.sizes[class_index], arrival.packing, known
        )
        if gained := received.add(arrival.burst):
            self.classes[class_index] = received
            burst = arrival.burst = received.bursts[-1]
            received.arrivals.append(arrival)
            if burst.coefficients is None:
                received.members |= bits.span(burst.first, burst.count)
        return gained
