"""Packing a block with zstd, in whichever way a sample of it shows to be the best.

Weights compress only once their bytes are sorted into planes: the bytes with the exponents then
lie together, and are few in kind. Subtracting an earlier version first leaves mostly zeros.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
import zstandard
from blake3 import blake3

from sncpeer import limits
from sncpeer.gf.reference import Matrix
from sncpeer.protocol import packing
from sncpeer.protocol.layout import ceil_div
from sncpeer.protocol.packing import DELTA, PLAIN, PLANES, CpuClock, Packed

_PIECES, _PIECE_BYTES = 8, 2 * limits.KIB  # of a sample
_PLANES_GAIN = 0.95  # of the plain size, that planes must beat: a sample hides the repeats in text
_LEVEL = 1
# Planes have few repeats, and looking for them only spoils the entropy coder's work.
_FOR_PLANES = zstandard.ZstdCompressionParameters.from_level(
    _LEVEL, min_match=7, hash_log=6, window_log=17
)


def transpose_with_numpy(data: Matrix, into: Matrix, planes: int, splits: bool) -> None:
    shape = (-1, planes) if splits else (planes, -1)
    into.reshape(shape[::-1])[:] = data.reshape(shape).T


try:
    from sncpeer.protocol._planes import transpose
except ImportError:
    transpose = transpose_with_numpy


class Forecast(NamedTuple):
    share: float  # of the block's size that would be left
    method: int


class Zstd:
    """A `Codec`."""

    def __init__(self, clock: CpuClock) -> None:
        """The clock counts the seconds for which the calling thread has run."""
        self._clock = clock

    def choose(self, block: int, rows: Matrix, base: Matrix | None, rate: float) -> int:
        share, method = estimate(rows, base)
        if share >= 1:
            return PLAIN
        if not rate or method >= DELTA:
            return method
        # The sample takes a few microseconds, so an interrupt can spoil one timing.
        for _ in range(2):
            sample, began = _sample(rows), self._clock()
            _compress(sample, method)
            if self._clock() - began < (1 - share) * sample.size / rate:
                return method
        return PLAIN

    def pack(self, block: int, rows: Matrix, base: Matrix | None, method: int) -> Packed | None:
        data = _compress(rows - base if base is not None and method & DELTA else rows, method)
        count, step = len(rows), limits.PACKET_ALIGNMENT
        if (width := ceil_div(len(data), count * step) * step) >= rows.shape[1]:
            return None
        narrow = np.empty(count * width, np.uint8)
        narrow[: len(data)], narrow[len(data) :] = np.frombuffer(data, np.uint8), 0
        return Packed(packing.packing_of(width, method, _tag(narrow)), narrow.reshape(count, width))

    def unpack(self, packed: Packed, base: Matrix | None, into: Matrix) -> bool:
        method, data = packing.method_of(packed.packing), packed.rows.reshape(-1).data
        with suppress(zstandard.ZstdError), _decompressor() as decompressor:
            # zstd allocates the size that the frame claims, and refuses to write more.
            if zstandard.frame_content_size(data) == into.size:
                planes = np.frombuffer(decompressor.decompress(data), np.uint8)
                if method % DELTA > 1:
                    transpose(planes, into, method % DELTA, False)
                else:
                    into.reshape(-1)[:] = planes
                if base is not None and method & DELTA:
                    into += base
                return True
        return False

    def is_intact(self, packed: Packed) -> bool:
        width, method = packed.rows.shape[1], packing.method_of(packed.packing)
        return packed.packing == packing.packing_of(width, method, _tag(packed.rows))


def estimate(rows: Matrix, base: Matrix | None = None) -> Forecast:
    """The method that does best on a sample. A delta is chosen only if it is the shorter."""
    sample = _sample(rows)
    best = _best_planes(sample)
    if base is not None:
        share, planes = _best_planes(sample - _sample(base))
        best = min(best, Forecast(share, planes + DELTA))
    return best


def _best_planes(sample: Matrix) -> Forecast:
    shares = [Forecast(len(_compress(sample, planes)) / sample.size, planes) for planes in PLANES]
    best = min(shares)
    return best if best.share < _PLANES_GAIN * shares[0].share else shares[0]


def _sample(rows: Matrix) -> Matrix:
    pieces = rows.reshape(_PIECES, -1)
    return np.ascontiguousarray(pieces[:, :_PIECE_BYTES])


def _compress(data: Matrix, method: int) -> bytes:
    if (planes := method % DELTA) == 1:
        with _compressor(False) as compressor:
            return compressor.compress(data.reshape(-1).data)
    transpose(data, split := np.empty_like(data), planes, True)
    with _compressor(True) as compressor:
        frame, parts = compressor.compressobj(data.size), []
        for plane in split.reshape(planes, -1):  # each needs a Huffman table of its own
            parts += [frame.compress(plane.data), frame.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)]
        return b"".join([*parts, frame.flush()])


def _tag(rows: Matrix) -> int:
    return int.from_bytes(blake3(rows.reshape(-1).data).digest(8)) % (1 << packing.TAG_BITS)


# One thread at a time may use a context, and to make one costs more than a sample does.
_compressors: dict[bool, list[zstandard.ZstdCompressor]] = {False: [], True: []}
_decompressors: list[zstandard.ZstdDecompressor] = []


@contextmanager
def _compressor(for_planes: bool) -> Iterator[zstandard.ZstdCompressor]:
    try:
        context = _compressors[for_planes].pop()
    except IndexError:
        parameters = _FOR_PLANES if for_planes else None
        context = zstandard.ZstdCompressor(_LEVEL, compression_params=parameters)
    yield context
    _compressors[for_planes].append(context)


@contextmanager
def _decompressor() -> Iterator[zstandard.ZstdDecompressor]:
    try:
        context = _decompressors.pop()
    except IndexError:
        context = zstandard.ZstdDecompressor()
    yield context
    _decompressors.append(context)
