"""Per-class storage: the paper's Y, the packets received in one class.

Only innovative packets are kept, and that is judged by their coefficients alone. Packets stay as
they arrived, so storing one never touches its payload.
"""

from sncpeer import gf
from sncpeer.coding.burst import Burst


class ClassBuffer:
    __slots__ = ("basis", "bursts", "rank", "rows", "size")

    def __init__(self, size: int) -> None:
        self.size = size
        self.rank = 0
        self.bursts: list[Burst] = []
        self.rows = bytearray()  # the kept packets' coefficients, in the order of `bursts`
        self.basis = gf.Basis(size)

    def add(self, burst: Burst) -> int:
        """Keep the burst's innovative packets, as the last of `bursts`, and count them."""
        rows = burst.rows(self.size)
        innovative = self.basis.add(rows)
        if not innovative:
            return 0
        if len(innovative) < burst.count:
            burst = burst.select(innovative, self.size)
            rows = burst.rows(self.size)
        self.bursts.append(burst)
        self.rows += rows
        self.rank += burst.count
        return burst.count

    def coefficients(self, weights: bytes) -> bytes:
        """The coefficients of the combinations that take `rank` weights each."""
        return mix_rows(weights, self.rows, self.size)


def mix_rows(weights: bytes, rows: bytes | bytearray, size: int) -> bytes:
    """Combinations of rows of `size` coefficients, each of which takes a weight for every row."""
    mixed = bytearray(len(weights) // (len(rows) // size) * size)
    gf.multiply(weights, (rows,), (mixed,), size)
    return bytes(mixed)
