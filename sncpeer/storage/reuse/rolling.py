"""Finding packets at any offset of other data, by a rolling checksum, as rsync and zsync do.

The checksum is a polynomial modulo 2^64 over the packet's words of 8 bytes, so it takes one
multiplication for each word. To slide it by single bytes takes eight of them side by side. It
proves nothing: a block's digest has the last word.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

try:
    from sncpeer.storage.reuse import _rolling
except ImportError:
    _rolling = None  # type: ignore[assignment]

Sums = NDArray[np.uint64]
Places = NDArray[np.int64]
NOWHERE = -1
SUM_BYTES = 8
_MULTIPLIER, _WORD = 0x9E3779B97F4A7C15, 8


def sums_of(packets: NDArray[np.uint8]) -> bytes:
    """Eight bytes for each row. The checksum of zeros is 0."""
    (count, width), data = packets.shape, packets.reshape(-1).data
    sums = np.empty(count, np.uint64)
    if _rolling:
        _rolling.checksums(data, width, sums)
    else:
        np.matmul(_words(data).reshape(count, -1), _powers(_MULTIPLIER, width // _WORD)[::-1], sums)
    return sums.astype("<u8").tobytes()


def sums_from_bytes(data: bytes) -> Sums:
    return np.frombuffer(data, "<u8").astype(np.uint64)


class Search:
    """For some checksums, a place where each has been seen. Several threads may add to it."""

    def __init__(self, wanted: Sums, width: int) -> None:
        self._width = width
        self._sums = np.union1d(wanted, np.zeros(1, np.uint64))  # so that zeros are passed quickly
        self._places = np.full(len(self._sums), NOWHERE, np.int64)
        # A Bloom filter, with two bits of one word for each sum, spares most offsets the lookup.
        bits, sums, one = len(self._sums).bit_length(), self._sums, np.uint64(1)
        self._filter = np.zeros(1 << bits, np.uint64)
        marks = one << (sums >> 20 & 63) | one << (sums >> 26 & 63)
        np.bitwise_or.at(self._filter, sums >> 64 - bits, marks)

    def look_in(self, data: memoryview, origin: int) -> bool:
        """`origin` is the place of its first byte. Returns whether it has any but zeros."""
        if _rolling:
            return _rolling.search(
                data, self._width, self._sums, self._filter, self._places, origin
            )
        count, has_found = self._width // _WORD, False
        for lane in range(min(_WORD, len(data) - self._width + 1)):
            words = _words(data[lane:])
            inverse = _powers(pow(_MULTIPLIER, -1, 1 << 64), len(words))
            totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(words * inverse)])
            sums = (totals[count:] - totals[:-count]) * _powers(_MULTIPLIER, len(words) + 1)[count:]
            at = np.searchsorted(self._sums, sums) % len(self._sums)
            found = np.flatnonzero(self._sums[at] == sums)
            self._places[at[found]] = origin + lane + found * _WORD
            has_found |= bool(sums[found].any())
        return has_found

    def places(self, sums: Sums) -> Places:
        """Of sums that were wanted."""
        return self._places[np.searchsorted(self._sums, sums)]


def _words(data: memoryview) -> Sums:
    """Each is folded, as its top bits would otherwise reach only the top bits of the sum."""
    words: Sums = np.frombuffer(data, "<u8", len(data) // _WORD)
    return words ^ words >> np.uint64(32)


@lru_cache(maxsize=4)
def _powers(base: int, count: int) -> Sums:
    """From the first power up."""
    return np.cumprod(np.full(count, base, np.uint64), dtype=np.uint64)
