"""The paper's decoder: elimination inside a class, back-substitution into those that overlap it.

Decoding has two phases. `add` and `solve` look at coefficients alone and settle which packets
are determined; `flush` then computes them. Between calls:

- every class holds fewer equations than it has unknown members, which bounds storage;
- a packet is written to `data` by one flush and never again, so other threads may read the blocks
  that a flush has returned. The decoder itself belongs to one thread at a time.

The caller may put an unknown packet at its place in `data` and then `add` it from there, which
costs no copy. It must not do so while a flush runs, unless no coded packet was ever added: a flush
writes, and reads back, any packet that coded ones have determined.
"""

import heapq
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from sncpeer.coding.burst import Burst
from sncpeer.coding.code import Code
from sncpeer.coding.equations import Equations
from sncpeer.coding.inactivation import Inactivation, Shortfall
from sncpeer.coding.memory import empty_rows
from sncpeer.coding.plan import Plan
from sncpeer.gf.reference import Matrix


class Decoder:
    """Decodes one segment. With `packet_bytes` 0 it follows coefficients only."""

    def __init__(
        self, code: Code, packet_bytes: int, inactivation: bool = True, data: Matrix | None = None
    ) -> None:
        self.code = code
        self.packet_bytes = packet_bytes
        self.data = empty_rows(code.k, packet_bytes) if data is None else data
        if self.data.shape != (code.k, packet_bytes):
            raise ValueError("data needs a row of packet_bytes for each packet")
        self.unknown = code.k
        self._inactivation = inactivation
        self._is_unknown = bytearray(b"\x01" * code.k)
        self._unknown_mask = np.frombuffer(self._is_unknown, np.bool_)  # the same memory
        self._classes: dict[int, Equations] = {}  # those that hold coded packets
        self._unknown_in: dict[int, int] = {}  # for each of these: the paper's shrinking d
        self._equations = 0  # in all classes; at least the rank that they add to what is known
        self._ripple: list[tuple[int, int]] = []  # a heap of (size, class) that may be decodable
        self._shortfall: Shortfall | None = None
        self._plan = Plan(self.data)
        self._finished_blocks: list[int] = []

    @property
    def complete(self) -> bool:
        return not self.unknown

    @property
    def lacking(self) -> int:
        """The fewest packets that could complete the segment, after a call of `solve`."""
        missing = self._shortfall.missing if self._shortfall else 0
        return self.unknown and max(1, missing, self.unknown - self._equations)

    @property
    def complexity(self) -> float:
        """Operations per symbol so far: multiplications on payloads, as the paper counts them."""
        return self._plan.operations / self.code.k

    def state(self) -> tuple[int, ...]:
        """The paper's (r_1, ..., r_L), back-substituted packets included."""
        mask = self._unknown_mask
        return tuple(
            self._classes[c].rank(mask) if c in self._classes else size - self._count_unknown(c)
            for c, size in enumerate(self.code.sizes)
        )

    def add(self, burst: Burst) -> None:
        """Take packets, dependent or not, and back-substitute as far as they allow."""
        if burst.coefficients is None:
            self._add_uncoded(burst)
        else:
            self._add_coded(burst, burst.coefficients)
        self._back_substitute()

    def assume(self, blocks: Iterable[int]) -> None:
        """Count as known the blocks that the caller has put in `data`. No flush returns them."""
        blocks, size = set(blocks), self.code.block_size
        packets = [i for block in sorted(blocks) for i in range(block * size, (block + 1) * size)]
        if self._plan.steps:
            # Queued steps may aim at these rows: let them, and have the caller's bytes prevail.
            given = self.data[packets]
            self._plan.run()
            self.data[packets] = given
        self._learn_uncoded([i for i in packets if self._is_unknown[i]])
        self._finished_blocks = [block for block in self._finished_blocks if block not in blocks]
        self._back_substitute()

    def solve(self) -> bool:
        """Finish by inactivation if the packets so far have rank k. Returns `complete`."""
        if not self.unknown or not self._inactivation or self._equations < self.unknown:
            return self.complete
        if self._shortfall is not None and self._shortfall.missing:
            return False
        attempt = Inactivation(self.code, self._classes, self._unknown_mask)
        self._shortfall = attempt.shortfall
        if attempt.shortfall is None:
            attempt.schedule(self._plan)
            self._learn(np.flatnonzero(self._unknown_mask).tolist())
            self._back_substitute()
        return self.complete

    def flush(self) -> list[int]:
        """Do the queued payload work. Returns the blocks that it completed in `data`."""
        self._plan.run()
        blocks, self._finished_blocks = self._finished_blocks, []
        return sorted(blocks)

    def _count_unknown(self, c: int) -> int:
        size = self.code.block_size
        if c < self.code.blocks:
            return self._is_unknown.count(1, c * size, (c + 1) * size)
        return int(np.count_nonzero(self._unknown_mask[self.code.classes[c]]))

    def _add_coded(self, burst: Burst, coefficients: bytes) -> None:
        c = burst.class_index
        if (equations := self._classes.get(c)) is None:
            if not (left := self._count_unknown(c)):
                return
            equations = self._classes[c] = Equations(self.code.classes[c])
            self._unknown_in[c] = left
        before = equations.count
        equations.add(burst, self.packet_bytes)
        self._equations += equations.count - before
        if self._shortfall is not None and equations.count > before:
            self._shortfall.add_coded(equations.members, coefficients)
        if equations.count >= self._unknown_in[c]:
            heapq.heappush(self._ripple, (self.code.sizes[c], c))

    def _add_uncoded(self, burst: Burst) -> None:
        c, width = burst.class_index, self.packet_bytes
        start = c * self.code.block_size + burst.first
        if c < self.code.blocks and self._is_unknown.find(0, start, start + burst.count) < 0:
            # The usual burst: a run of a block, and all of it new.
            self._plan.copy(burst.payloads, start)
            self._learn_uncoded(range(start, start + burst.count))
            return
        packets = self.code.classes[c][burst.first : burst.first + burst.count].tolist()
        new = {packet: n for n, packet in enumerate(packets) if self._is_unknown[packet]}
        for packet, n in new.items():
            self._plan.copy(burst.payloads[n * width : (n + 1) * width], packet)
        self._learn_uncoded(list(new))

    def _learn_uncoded(self, packets: Sequence[int]) -> None:
        if not packets:
            return
        if self._shortfall is not None:
            self._shortfall.add_uncoded(packets)
        self._learn(packets)

    def _back_substitute(self) -> None:
        """Smallest class first, since a packet costs an operation for each member of its class."""
        while self._ripple:
            self._decode_class(heapq.heappop(self._ripple)[1])

    def _decode_class(self, c: int) -> None:
        equations = self._classes.get(c)
        if equations is None:
            return
        if left := self._unknown_in[c]:
            if equations.count < left:
                return
            solution = equations.solve(self._unknown_mask)
            if len(solution.used) < left:
                self._equations -= equations.count - len(solution.used)
                equations.keep(solution.used, self._unknown_mask)
                return
            inputs = equations.payloads_of(solution.used) + self._plan.rows(solution.sources)
            self._plan.multiply(solution.matrix, inputs, self._plan.rows(solution.targets))
            self._learn(solution.targets.tolist())
        self._equations -= self._classes.pop(c).count
        del self._unknown_in[c]

    def _learn(self, packets: Sequence[int]) -> None:
        """Take newly determined packets out of every class. A range lies within one block."""
        is_unknown, size = self._is_unknown, self.code.block_size
        if isinstance(packets, range):
            is_unknown[packets.start : packets.stop] = bytes(len(packets))
            blocks = {packets.start // size}
        else:
            for packet in packets:
                is_unknown[packet] = 0
            blocks = {packet // size for packet in packets}
        self.unknown -= len(packets)
        for block in blocks:
            if is_unknown.find(1, block * size, (block + 1) * size) < 0:
                self._finished_blocks.append(block)
        if self._classes:
            learnt = Counter(chain.from_iterable(map(self.code.classes_of.__getitem__, packets)))
            for c in learnt.keys() & self._classes.keys():
                self._unknown_in[c] -= learnt[c]
                if self._classes[c].count >= self._unknown_in[c]:
                    heapq.heappush(self._ripple, (self.code.sizes[c], c))
        if not self.unknown:
            self._shortfall = None
