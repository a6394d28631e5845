"""The payload work that decoding has decided on and not yet done.

Steps run in the order in which they were queued, so one may read what an earlier one writes.
Each holds the only reference that the decoder keeps to its received payloads.
"""

import ctypes
from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from sncpeer import gf
from sncpeer.coding.code import Indices
from sncpeer.gf.reference import Buffer, Matrix


class Plan:
    def __init__(self, data: Matrix) -> None:
        self.data = data
        self.width: int = data.shape[1]
        self.operations = 0  # multiplications for each symbol of a packet
        self.steps: deque[Callable[[], None]] = deque()

    def rows(self, packets: Indices) -> list[Buffer]:
        return list(map(self._views.__getitem__, packets.tolist())) if self.width else []

    @cached_property
    def _views(self) -> list[memoryview]:
        return [row.data for row in self.data]

    @cached_property
    def _start(self) -> int:
        return self.data.ctypes.data

    def multiply(
        self,
        matrix: Matrix,
        inputs: Sequence[Buffer],
        outputs: Sequence[Buffer],
        accumulate: bool = False,
    ) -> None:
        self.operations += matrix.size
        if self.width:
            self.steps.append(partial(gf.multiply, matrix, inputs, outputs, self.width, accumulate))

    def copy(self, payloads: memoryview, first: int) -> None:
        """Uncoded payloads go to the packets from `first` on, unless they lie there already."""
        if not self.width or _address(payloads) == self._start + first * self.data.strides[0]:
            return
        source = np.frombuffer(payloads, np.uint8).reshape(-1, self.width)
        self.steps.append(partial(np.copyto, self.data[first : first + len(source)], source))

    def run(self) -> None:
        while self.steps:
            self.steps.popleft()()


def _address(view: memoryview) -> int:
    if view.readonly:  # which ctypes refuses; NumPy takes several times as long
        return np.frombuffer(view, np.uint8).ctypes.data
    return ctypes.addressof(ctypes.c_char.from_buffer(view))
