"""What one neighbour is known to have of one segment, learnt without asking it.

It has whatever we sent it, since TCP loses nothing, and whatever it sent us. The ledger eliminates
on those coefficients, so it knows their exact rank in each class, and can hold back a packet that
is sure to be dependent. Uncoded packets are only ticked off, until a coded one joins their class.
"""

from sncpeer import gf
from sncpeer.coding.burst import Burst, unit_rows
from sncpeer.coding.code import Code
from sncpeer.protocol import bits


class Ledger:
    def __init__(self, code: Code, held: bytes | bytearray) -> None:
        """`held` has a byte for each block, set if the neighbour has verified that block."""
        self._code = code
        self._bases: dict[int, gf.Basis] = {}
        self._uncoded = [0] * code.blocks  # a bit for each member
        self.known = [has * code.block_size for has in held]  # the rank that it has for sure
        self.known += [0] * (len(code.sizes) - code.blocks)
        self.sent = [0] * len(code.sizes)  # by us
        self.spent: dict[int, int] = {}  # our rank in a class when we found nothing new to mix

    @property
    def lacking(self) -> int:
        """The packets that it would take to bring every block to full rank."""
        return self._code.k - sum(self.known[: self._code.blocks])

    def room(self, class_index: int, rank: int) -> int:
        """How many packets a class of that rank could still add."""
        return rank - self.known[class_index] if rank > self.spent.get(class_index, 0) else 0

    def missing(self, block: int) -> int:
        """A bit for each member that it is not known to have. None are if it has had mixes."""
        size = self._code.block_size
        if self.known[block] == size or block in self._bases:
            return 0
        return bits.span(0, size) & ~self._uncoded[block]

    def note(self, burst: Burst) -> None:
        c, size = burst.class_index, self._code.sizes[burst.class_index]
        if burst.coefficients is not None or c in self._bases or c >= self._code.blocks:
            self.note_rows(c, burst.rows(size))
        elif self.known[c] < size:
            self._uncoded[c] |= bits.span(burst.first, burst.count)
            self.known[c] = self._uncoded[c].bit_count()

    def note_rows(self, class_index: int, rows: bytes) -> list[int]:
        """Record that the neighbour has these coefficient rows, and say which of them were new."""
        size = self._code.sizes[class_index]
        if self.known[class_index] == size:
            return []
        basis = self._bases.get(class_index)
        if basis is None:
            basis = self._bases[class_index] = gf.Basis(size)
            if self.known[class_index]:
                ticked = bits.each(self._uncoded[class_index])
                basis.add(b"".join(unit_rows(size, member, 1) for member in ticked))
        new = basis.add(rows)
        self.known[class_index] = basis.rank
        if basis.rank == size:
            del self._bases[class_index]
        return new
