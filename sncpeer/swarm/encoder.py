"""The paper's encoder: random linear combinations of all that is held of one class.

Coefficients are settled at once. Payloads are computed afterwards, by whichever thread.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

import numpy as np
import numpy.typing as npt

from sncpeer import gf
from sncpeer.coding.buffer import ClassBuffer, mix_rows
from sncpeer.coding.burst import Burst, unit_rows
from sncpeer.protocol.frames import Data
from sncpeer.protocol.packing import PLAIN

Rows = npt.NDArray[np.uint8]
_NO_PAYLOAD = memoryview(b"")


def flat(rows: Rows) -> memoryview:
    return rows.reshape(-1).data


@dataclass(slots=True)
class Mix:
    """Coded packets whose payloads have yet to be computed."""

    class_index: int
    count: int
    coefficients: bytes
    weights: bytes
    inputs: Sequence[memoryview]
    width: int

    def keep(self, chosen: list[int]) -> None:
        def rows(matrix: bytes) -> bytes:
            step = len(matrix) // self.count
            return b"".join(matrix[i * step : (i + 1) * step] for i in chosen)

        self.coefficients, self.weights = rows(self.coefficients), rows(self.weights)
        self.count = len(chosen)

    def compute(self) -> Burst:
        payloads = _NO_PAYLOAD
        if self.width:
            payloads = np.empty(self.count * self.width, np.uint8).data
            gf.multiply(self.weights, self.inputs, (payloads,), self.width)
        return Burst(self.class_index, self.count, self.coefficients, payloads)


@dataclass(slots=True)
class Mixer:
    """What is held of a class: the packets received in it, and members that are verified."""

    class_index: int
    size: int
    width: int
    received: ClassBuffer | None
    places: Sequence[int]  # of the verified members, in the class
    members: list[memoryview]  # their payloads

    def mix(self, count: int, random: Random) -> Mix:
        received, inputs = self.received, self.members
        weights = random.randbytes(count * (len(self.places) + (received.rank if received else 0)))
        coefficients = weights
        if received or len(self.places) < self.size:
            rows = b"".join([unit_rows(self.size, place, 1) for place in self.places])
            if received:
                rows += received.rows
                inputs = inputs + [burst.payloads for burst in received.bursts]
            coefficients = mix_rows(weights, rows, self.size)
        return Mix(self.class_index, count, coefficients, weights, inputs, self.width)


@dataclass(slots=True)
class Outgoing:
    """A chosen frame. Its fields are those of `Data`, but that its packets may be a `Mix`."""

    segment: int
    packets: Mix | Burst
    checked: bool
    first_hand: bool = False
    dry: bool = False
    progress: int = 0
    packing: int = PLAIN

    def data(self) -> Data:
        """Does the arithmetic, if there is any."""
        burst = self.packets.compute() if isinstance(self.packets, Mix) else self.packets
        flags = self.first_hand, self.checked, self.dry, self.progress
        return Data(self.segment, burst, *flags, self.packing)
