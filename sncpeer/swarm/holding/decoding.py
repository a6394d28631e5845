"""The paper's decoder, cut into jobs for a worker thread. Each returns blocks, not yet verified.

Most blocks are solved alone, from the packets of their own class. A segment that has packets in
overlapping classes gets a decoder of its own, which back-substitutes across them.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from sncpeer.coding.burst import Burst
from sncpeer.coding.code import Code
from sncpeer.coding.decoder import Decoder
from sncpeer.coding.memory import divided_rows
from sncpeer.protocol import bits
from sncpeer.swarm.encoder import Rows, flat


@lru_cache(maxsize=8)
def _one_class(size: int) -> Code:
    return Code(f"dense:k={size}", size, (np.arange(size),), (1.0,))


def solve_block(bursts: list[Burst], into: Rows) -> Rows:
    """The block that packets of full rank determine."""
    size, width = into.shape
    if not width:
        return into
    if all(burst.coefficients is None for burst in bursts):
        for burst in bursts:
            flat(into)[burst.first * width : (burst.first + burst.count) * width] = burst.payloads
        return into
    decoder = Decoder(_one_class(size), width, data=into)
    for burst in sorted(bursts, key=lambda burst: burst.coefficients is not None):
        decoder.add(replace(burst, class_index=0))
    decoder.flush()
    return into


def known_bursts(rows: Rows, known: int) -> list[Burst]:
    """Those of a block's packets that lie in their places already."""
    return [Burst(0, 1, None, rows[place].data, place) for place in bits.each(known)]


class OverlapDecoder:
    """Packets wait in a list until a job could decode something. One job runs at a time."""

    def __init__(self, code: Code, width: int, inactivation: bool, bursts: list[Burst]) -> None:
        self.waiting = bursts
        self.busy = True  # at first, while the verified blocks are gathered
        self.promising = True
        self._known: Mapping[int, Rows] = {}
        data, self._blocks = divided_rows(code.blocks, code.block_size, width)
        self._decoder = Decoder(code, width, inactivation, data=data)

    def begin(self, known: Mapping[int, Rows]) -> None:
        """`known` has the blocks that were verified when the first bursts were taken."""
        self._known, self.busy = known, False

    def settle(self, bursts: list[Burst]) -> bool:
        """The quick part, on coefficients alone. Returns whether all is now determined."""
        decoder = self._decoder
        known, self._known = self._known, {}
        for block, rows in known.items():
            self._blocks[block][:] = rows
        decoder.assume(known)
        for burst in bursts:
            decoder.add(burst)
        return decoder.solve()

    def compute(self) -> dict[int, Rows]:
        return {block: self._blocks[block] for block in self._decoder.flush()}
