"""Codes and packets for the tests of the coding layer."""

import numpy as np
from hypothesis import strategies as st

from sncpeer import gf
from sncpeer.coding.burst import Burst
from sncpeer.coding.spec import parse_code


@st.composite
def codes(draw):
    """Small codes of every family, with and without bridges."""
    d, blocks = draw(st.integers(2, 6)), draw(st.integers(2, 6))
    k, total = d * blocks, draw(st.integers(blocks, blocks * min(blocks, 3)))
    specs = [
        f"diagonal:k={k},d={d},L={total}",
        f"random-layer:k={k},d={d},L={total}",
        f"grid:rows={blocks},columns={d}",
        f"chunked:k={k},d={d}",
        f"dense:k={k}",
    ]
    spec = draw(st.sampled_from(specs))
    if count := draw(st.integers(0, 3)):
        spec += f"+bridge:size={draw(st.integers(1, k))},count={count}"
    return parse_code(spec)


class Source:
    def __init__(self, code, width, seed=0):
        self.code, self.rng = code, np.random.default_rng(seed)
        self.data = self.rng.integers(0, 256, (code.k, width), np.uint8)

    def combine(self, c, rows):
        count, width = len(rows) // self.code.sizes[c], self.data.shape[1]
        payloads = bytearray(count * width)
        gf.multiply(rows, [self.data[self.code.classes[c]]], [payloads], width)
        return Burst(c, count, rows, memoryview(payloads))

    def coded(self, c=None, count=1):
        c = self.draw() if c is None else c
        return self.combine(c, self.rng.bytes(count * self.code.sizes[c]))

    def uncoded(self, c, first, count):
        members = self.code.classes[c][first : first + count]
        return Burst(c, count, None, memoryview(self.data[members].tobytes()), first)

    def awkward(self, most=1):
        """Up to `most` packets: uncoded, dense, or of zeros and ones and so often dependent."""
        c, kind = self.draw(), self.rng.random()
        size, count = self.code.sizes[c], int(self.rng.integers(most)) + 1
        if kind < 0.1:
            first = int(self.rng.integers(size))
            return self.uncoded(c, first, min(count, size - first))
        if kind < 0.6:
            return self.combine(c, (self.rng.random(count * size) < 0.4).tobytes())
        return self.coded(c, count)

    def draw(self):
        return int(self.rng.choice(len(self.code.p), p=self.code.p))

    def global_rows(self, burst):
        """The coding vectors over all k packets."""
        rows = np.zeros((burst.count, self.code.k), np.uint8)
        local = np.frombuffer(burst.rows(self.code.sizes[burst.class_index]), np.uint8)
        rows[:, self.code.classes[burst.class_index]] = local.reshape(burst.count, -1)
        return rows
