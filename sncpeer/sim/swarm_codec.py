"""Compression for a simulated swarm, whose packets have no payloads."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from sncpeer import limits
from sncpeer.gf.reference import Matrix
from sncpeer.protocol.layout import Layout
from sncpeer.protocol.packing import Packed, packing_of


class PretendCodec:
    """A `Codec` that takes no time."""

    def __init__(self, layout: Layout, shares: Sequence[float]) -> None:
        """Blocks shrink to these shares of their size, in turn."""
        self._layout, self._shares = layout, shares

    def choose(self, block: int, rows: Matrix, base: Matrix | None, rate: float) -> int:
        return 1

    def pack(self, block: int, rows: Matrix, base: Matrix | None, method: int) -> Packed | None:
        full, step = self._layout.packet_bytes, limits.PACKET_ALIGNMENT
        width = ceil(self._shares[block % len(self._shares)] * full / step) * step
        empty = np.empty((len(rows), 0), np.uint8)
        return Packed(packing_of(width, method, 0), empty) if width < full else None

    def unpack(self, packed: Packed, base: Matrix | None, into: Matrix) -> bool:
        return True

    def is_intact(self, packed: Packed) -> bool:
        return True
