"""Secure random checksums (Gkantsidis and Rodriguez): test a coded packet without decoding it.

A checksum is a secret random linear map of a payload. Being linear, it commutes with coding: a
packet's checksum is its coefficients times the checksums of the source packets. The map has two
stages, each of which misses a given error with probability 256**-SIZE.
"""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
from blake3 import blake3

from sncpeer import gf, limits
from sncpeer.coding.burst import Burst
from sncpeer.coding.code import Code

SIZE = 12  # bytes a packet
SEED_BYTES = 32
_LANE = limits.PACKET_ALIGNMENT


class Checksum:
    def __init__(self, seed: bytes, packet_bytes: int) -> None:
        self._packet_bytes = packet_bytes
        split = SIZE * packet_bytes // _LANE
        stream = blake3(b"sncpeer 1 checksum", key=seed).digest(length=split + SIZE * _LANE * SIZE)
        self._fold, self._finish = stream[:split], stream[split:]

    def of(self, payloads: memoryview) -> bytes:
        """The checksums of payloads laid end to end."""
        step = self._packet_bytes
        count = len(payloads) // step
        folded = np.empty((count, SIZE * _LANE), np.uint8)
        for i in range(count):
            gf.multiply(self._fold, (payloads[i * step : (i + 1) * step],), (folded[i],), _LANE)
        sums = bytearray(count * SIZE)
        gf.multiply(folded, (self._finish,), (sums,), SIZE)
        return bytes(sums)


class Checker:
    """A checksum together with a holder's word on its values over a segment's source packets."""

    def __init__(self, checksum: Checksum, code: Code, values: bytes) -> None:
        self._checksum = checksum
        self._code = code
        self._values = list(np.frombuffer(values, np.uint8).reshape(code.k, SIZE))

    def passes(self, burst: Burst) -> bool:
        return combine(burst, self._code, self._values) == self._checksum.of(burst.payloads)


def combine(burst: Burst, code: Code, sources: Sequence[npt.NDArray[np.uint8]]) -> bytes:
    """What the burst's coefficients make of `sources`, which has a row for each source packet."""
    members, width = code.classes[burst.class_index], len(sources[0])
    result = bytearray(burst.count * width)
    gf.multiply(burst.rows(len(members)), [sources[i] for i in members], (result,), width)
    return bytes(result)
