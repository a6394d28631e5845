"""What one neighbour is known to have of one segment, learnt without asking it.

It has whatever we sent it, since TCP loses nothing, and whatever it sent us. The ledger eliminates
on those coefficients, so it knows their exact rank, and never lets a packet go that is sure to be
dependent.
"""

from sncpeer import gf
from sncpeer.coding.code import Code

_GOLDEN = 0.6180339887


class Ledger:
    def __init__(self, code: Code, held: bytes | bytearray, phase: float) -> None:
        """`held` has a byte for each block, set if the neighbour has verified that block.

        `phase` is random, from 0 to 1.
        """
        self._code = code
        self._phase = phase
        self._bases: dict[int, gf.Basis] = {}
        classes = len(code.sizes)
        self.known = [0] * classes  # the rank that it has for sure
        self.spent = [0] * classes  # our rank when we last found nothing new to mix
        self.sent = [0] * classes
        self.prefix = [0] * code.blocks  # leading members of each block that went out uncoded
        self.lacking = code.blocks  # blocks that are not yet known at full rank
        self.repeats = 0  # packets sent in a row that were known to be dependent
        # The balanced schedule's notes.
        self.quotas: dict[int, int] = {}  # second-hand packets due in each released class
        self.ready: set[int] = set()  # classes that have some of their quota left
        self.extra = 0  # packets sent as top-up
        for block, has in enumerate(held):
            if has:
                self._raise(block, code.block_size)

    def dither(self, block: int) -> float:
        """A fraction to add before rounding down: even over blocks, and different on each link."""
        return (self._phase + block * _GOLDEN) % 1

    def room(self, class_index: int, rank: int) -> int:
        """How many packets a class of that rank could still add."""
        if rank <= self.spent[class_index]:
            return 0
        return rank - self.known[class_index]

    def note(self, class_index: int, rows: bytes) -> list[int]:
        """Record that the neighbour has these coefficient rows, and say which of them were new."""
        size = self._code.sizes[class_index]
        if self.known[class_index] == size:
            return []
        basis = self._bases.get(class_index)
        if basis is None:
            basis = self._bases[class_index] = gf.Basis(size)
        new = basis.add(rows)
        self._raise(class_index, basis.rank)
        return new

    def _raise(self, class_index: int, rank: int) -> None:
        self.known[class_index] = rank
        if rank == self._code.sizes[class_index]:
            self._bases.pop(class_index, None)
            self.lacking -= class_index < self._code.blocks
