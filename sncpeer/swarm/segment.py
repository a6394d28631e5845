"""What a peer holds of one segment, and the recoder that mixes it.

A class offers the packets received in it, plus those of its members that lie in verified blocks.
So a relay recodes from its first packet on, and its bridges fill up as its blocks decode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from random import Random

import numpy as np
import numpy.typing as npt

from sncpeer import gf
from sncpeer.coding.buffer import ClassBuffer
from sncpeer.coding.burst import Burst
from sncpeer.coding.code import Code

Rows = npt.NDArray[np.uint8]
_NO_PAYLOAD = memoryview(b"")


def flat(rows: Rows) -> memoryview:
    return rows.reshape(-1).data


@lru_cache(maxsize=8)
def _overlaps(code: Code) -> list[list[tuple[int, int]]]:
    """For each block, the classes that share packets with it, and how many."""
    table: list[list[tuple[int, int]]] = [[] for _ in range(code.blocks)]
    for class_index, members in enumerate(code.classes):
        blocks, counts = np.unique(members // code.block_size, return_counts=True)
        for block, count in zip(blocks.tolist(), counts.tolist(), strict=True):
            table[block].append((class_index, count))
    return table


@dataclass(slots=True)
class Mix:
    """Coded packets whose coefficients are settled, and whose payloads any thread may compute."""

    class_index: int
    count: int
    coefficients: bytes
    weights: bytes
    inputs: list[memoryview]
    width: int

    def burst(self) -> Burst:
        payloads = _NO_PAYLOAD
        if self.width:
            payloads = np.empty(self.count * self.width, np.uint8).data
            gf.multiply(self.weights, self.inputs, (payloads,), self.width)
        return Burst(self.class_index, self.count, self.coefficients, payloads)

    def keep(self, chosen: list[int]) -> None:
        def rows(matrix: bytes) -> bytes:
            step = len(matrix) // self.count
            return b"".join(matrix[i * step : (i + 1) * step] for i in chosen)

        self.coefficients, self.weights = rows(self.coefficients), rows(self.weights)
        self.count = len(chosen)


class Segment:
    def __init__(self, index: int, code: Code, width: int, memory: Callable[[], Rows]) -> None:
        classes = len(code.sizes)
        self.index = index
        self.code = code
        self.width = width
        self._memory = memory
        self.verified = bytearray(code.blocks)
        self.missing = code.blocks
        self.buffers: dict[int, ClassBuffer] = {}
        self.ranks = [0] * classes  # what each class offers; at most an estimate for a bridge
        self._plain = [0] * classes  # members that lie in verified blocks
        self.checked = False  # every buffered packet has passed a checksum
        self._sealed = False
        # The balanced schedule's notes.
        self.stored = False  # read whole from disk, not received just now
        self.first_hand = [0] * classes
        self.seen: set[int] = set()
        self.released: dict[int, float] = {}  # class -> first-hand packets that were usual then
        self.due = math.inf  # the beat by which neighbours should have finished it

    @cached_property
    def data(self) -> Rows:
        """k rows, of which only those of verified blocks mean anything. Taken when first needed."""
        return self._memory()

    @classmethod
    def whole(cls, index: int, code: Code, data: Rows) -> "Segment":
        segment = cls(index, code, data.shape[1], lambda: data)
        segment.verified = bytearray(b"\1" * code.blocks)
        segment.missing = 0
        segment.ranks, segment._plain = list(code.sizes), list(code.sizes)
        segment.stored = True
        return segment

    def add(self, burst: Burst) -> Burst | None:
        """Store the burst's innovative packets, if it has any, and return them."""
        class_index = burst.class_index
        size = self.code.sizes[class_index]
        if self._plain[class_index] == size:
            return None
        buffer = self.buffers.get(class_index) or ClassBuffer(size)
        if not buffer.add(burst):
            return None
        self.buffers[class_index] = buffer
        self._count(class_index)
        return buffer.bursts[-1]

    def verify(self, block: int) -> None:
        """The block's rows of `data` match the manifest."""
        self.verified[block] = 1
        self.missing -= 1
        for class_index, count in _overlaps(self.code)[block]:
            self._plain[class_index] += count
            if self.is_plain(class_index):
                self.buffers.pop(class_index, None)
            self._count(class_index)

    def is_plain(self, class_index: int) -> bool:
        return self._plain[class_index] == self.code.sizes[class_index]

    def is_full(self, class_index: int) -> bool:
        """Whether the class has, by count, enough to be decoded."""
        rank = self.buffers[class_index].rank
        return self._plain[class_index] + rank >= self.code.sizes[class_index]

    def vouches_for(self, class_index: int) -> bool:
        return self.checked or self._sealed or class_index not in self.buffers

    def seal(self, sealed: bool) -> None:
        """While sealed, offer verified packets only."""
        self._sealed = sealed
        for class_index in range(len(self.ranks)):
            self._count(class_index)

    def clear(self) -> None:
        """Forget every packet that is not verified."""
        self.buffers = {}
        self.ranks = list(self._plain)

    def uncoded(self, block: int, first: int, count: int) -> Burst:
        start = block * self.code.block_size + first
        return Burst(block, count, None, flat(self.data[start : start + count]), first)

    def mix(self, class_index: int, count: int, random: Random) -> Mix:
        """The paper's encoder: random linear combinations of all that the class offers."""
        size, width = self.code.sizes[class_index], self.width
        buffer = None if self._sealed else self.buffers.get(class_index)
        plain = self._plain[class_index]
        weights = random.randbytes(count * (plain + (buffer.rank if buffer else 0)))
        inputs = [burst.payloads for burst in buffer.bursts] if buffer and width else []
        if buffer and not plain:
            return Mix(class_index, count, buffer.coefficients(weights), weights, inputs, width)
        members = self.code.classes[class_index]
        coefficients = weights
        if plain < size:
            usable = np.frombuffer(self.verified, np.bool_)[members // self.code.block_size]
            members = members[usable]
            matrix = np.frombuffer(weights, np.uint8).reshape(count, -1)
            rows = np.zeros((count, size), np.uint8)
            rows[:, usable] = matrix[:, -plain:]
            if buffer:
                received = buffer.coefficients(matrix[:, :-plain].tobytes())
                rows ^= np.frombuffer(received, np.uint8).reshape(count, size)
            coefficients = rows.tobytes()
        if width and class_index < self.code.blocks:
            inputs.append(self.uncoded(class_index, 0, size).payloads)
        elif width:
            packets = flat(self.data)
            inputs += [packets[at : at + width] for at in (members * width).tolist()]
        return Mix(class_index, count, coefficients, weights, inputs, width)

    def _count(self, class_index: int) -> None:
        buffer = None if self._sealed else self.buffers.get(class_index)
        rank = self._plain[class_index] + (buffer.rank if buffer else 0)
        self.ranks[class_index] = min(rank, self.code.sizes[class_index])
