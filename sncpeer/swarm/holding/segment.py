"""What a peer holds of one segment, and the recoder that mixes it.

A class offers the packets received in it, plus those of its members that lie in verified blocks.
So a relay recodes from its first packet on, and its bridges fill up as its blocks decode. The last
class is the whole segment, and offers everything that is held in any class.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from random import Random

import numpy as np
import numpy.typing as npt

from sncpeer import gf
from sncpeer.coding.buffer import ClassBuffer, mix_rows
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
        for block, count in Counter((members // code.block_size).tolist()).items():
            table[block].append((class_index, count))
    return table


@dataclass(slots=True)
class Mix:
    """Coded packets whose coefficients are settled, and whose payloads any thread may compute."""

    class_index: int
    count: int
    coefficients: bytes
    weights: bytes
    inputs: list[memoryview]  # the very same list for as long as the class is unchanged
    width: int

    def keep(self, chosen: list[int]) -> None:
        def rows(matrix: bytes) -> bytes:
            step = len(matrix) // self.count
            return b"".join(matrix[i * step : (i + 1) * step] for i in chosen)

        self.coefficients, self.weights = rows(self.coefficients), rows(self.weights)
        self.count = len(chosen)


def compute(mixes: list[Mix]) -> list[Burst]:
    """The packets of mixes that share their inputs, made in one pass over those."""
    width = mixes[0].width
    payloads = [np.empty(m.count * width, np.uint8).data if width else _NO_PAYLOAD for m in mixes]
    if width:
        gf.multiply(b"".join(mix.weights for mix in mixes), mixes[0].inputs, payloads, width)
    return [
        Burst(mix.class_index, mix.count, mix.coefficients, each)
        for mix, each in zip(mixes, payloads, strict=True)
    ]


class Segment:
    def __init__(self, index: int, code: Code, width: int, memory: Callable[[], Rows]) -> None:
        """`code` ends in the class of the whole segment."""
        self.index = index
        self.code = code
        self.width = width
        self._memory = memory
        self.verified = bytearray(code.blocks)
        self.missing = code.blocks
        self.buffers: dict[int, ClassBuffer] = {}
        self.checked = False  # every buffered packet has passed a checksum
        self.sealed = False  # offer verified packets only
        self._plain = [0] * len(code.sizes)  # members that lie in verified blocks
        self._offers: dict[tuple[int, bool], tuple[bytes | None, list[memoryview]]] = {}

    @cached_property
    def data(self) -> Rows:
        """k rows, of which only those of verified blocks are sure. Taken when first needed."""
        return self._memory()

    @classmethod
    def whole(cls, index: int, code: Code, data: Rows) -> "Segment":
        segment = cls(index, code, data.shape[1], lambda: data)
        segment.verified = bytearray(b"\1" * code.blocks)
        segment.missing = 0
        segment._plain = list(code.sizes)
        return segment

    def rank(self, class_index: int) -> int:
        """What the class offers. Where classes overlap this is an upper bound."""
        rank = self._plain[class_index]
        for own in self._own(class_index):
            rank += self.buffers[own].rank
        return min(rank, self.code.sizes[class_index])

    def add(self, burst: Burst) -> Burst | None:
        """Store the burst's innovative packets, if it has any, and return them."""
        class_index = burst.class_index
        if self.is_plain(class_index):
            return None
        buffer = self.buffers.get(class_index) or ClassBuffer(self.code.sizes[class_index])
        if not buffer.add(burst):
            return None
        self.buffers[class_index] = buffer
        self._offers.clear()
        return buffer.bursts[-1]

    def verify(self, block: int) -> None:
        """The block's rows of `data` match the manifest."""
        self.verified[block] = 1
        self.missing -= 1
        self._offers.clear()
        for class_index, count in _overlaps(self.code)[block]:
            self._plain[class_index] += count
            if self.is_plain(class_index):
                self.buffers.pop(class_index, None)

    def is_plain(self, class_index: int) -> bool:
        return self._plain[class_index] == self.code.sizes[class_index]

    def is_full(self, class_index: int) -> bool:
        """Whether the class has, by count, enough to be decoded."""
        rank = self.buffers[class_index].rank
        return self._plain[class_index] + rank >= self.code.sizes[class_index]

    def vouches_for(self, class_index: int) -> bool:
        return self.checked or not self._own(class_index)

    def clear(self) -> None:
        """Forget every packet that is not verified."""
        self.buffers = {}
        self._offers.clear()

    def rows(self, block: int, first: int, count: int) -> memoryview:
        start = block * self.code.block_size + first
        return flat(self.data[start : start + count]) if self.width else _NO_PAYLOAD

    def uncoded(self, block: int, first: int, count: int) -> Burst | None:
        """These members of a block, if they are verified or came together and uncoded."""
        if self.verified[block]:
            return Burst(block, count, None, self.rows(block, first, count), first)
        for burst in self.buffers[block].bursts if self._own(block) else ():
            skipped = first - burst.first
            if burst.coefficients is None and 0 <= skipped <= burst.count - count:
                payloads = burst.payloads[skipped * self.width : (skipped + count) * self.width]
                return Burst(block, count, None, payloads, first)
        return None

    def mix(self, class_index: int, count: int, random: Random) -> Mix:
        """The paper's encoder: random linear combinations of all that the class offers."""
        size, key = self.code.sizes[class_index], (class_index, self.sealed)
        if key not in self._offers:
            self._offers[key] = self._offer(class_index)
        rows, inputs = self._offers[key]
        weights = random.randbytes(count * (len(rows) // size if rows else size))
        coefficients = mix_rows(weights, rows, size) if rows else weights
        return Mix(class_index, count, coefficients, weights, inputs, self.width)

    def _own(self, class_index: int) -> list[int]:
        """The classes whose unverified packets this one offers."""
        if self.sealed:
            return []
        if class_index == self.code.whole:
            return list(self.buffers)
        return [class_index] if class_index in self.buffers else []

    def _offer(self, class_index: int) -> tuple[bytes | None, list[memoryview]]:
        """The class's packets: their coefficients, unless they are just its members; payloads."""
        code, own = self.code, self._own(class_index)
        members, plain = code.classes[class_index], self._plain[class_index]
        inputs = [burst.payloads for c in own for burst in self.buffers[c].bursts if self.width]
        if not plain and own == [class_index]:
            return bytes(self.buffers[class_index].rows), inputs
        places = np.flatnonzero(np.frombuffer(self.verified, np.bool_)[members // code.block_size])
        if self.width:
            packets, width = flat(self.data), self.width
            inputs += [packets[at : at + width] for at in (members[places] * width).tolist()]
        if self.is_plain(class_index):
            return None, inputs
        rows = np.zeros((sum(self.buffers[c].rank for c in own) + plain, len(members)), np.uint8)
        at = 0
        for c in own:
            received = np.frombuffer(bytes(self.buffers[c].rows), np.uint8)
            columns = slice(None) if c == class_index else code.classes[c]
            rows[at : at + self.buffers[c].rank, columns] = received.reshape(-1, code.sizes[c])
            at += self.buffers[c].rank
        rows[range(at, at + plain), places] = 1
        return rows.tobytes(), inputs
