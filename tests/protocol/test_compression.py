import tracemalloc
from itertools import count

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from sncpeer.protocol import compression
from sncpeer.protocol.compression import Zstd, estimate
from sncpeer.protocol.packing import DELTA, METHODS, PLAIN, Packed, packing_of, width_of
from tests import contents

SHAPE = 32, 4096
CODEC = Zstd(lambda: 0.0)


def block(data):
    return np.frombuffer(data, np.uint8)[: SHAPE[0] * SHAPE[1]].reshape(SHAPE).copy()


WEIGHTS = block(contents.weights(1 << 17))
MOVED = block(contents.moved(WEIGHTS.tobytes()))
ALL_MOVED = block(contents.moved(WEIGHTS.tobytes(), 0.5))
TEXT = block(contents.text(1 << 17))
RANDOM = block(np.random.default_rng(0).bytes(1 << 17))
FLOATS = block(np.random.default_rng(0).normal(size=1 << 15).astype("<f4").tobytes())


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_block_back(method):
    packed = CODEC.pack(0, MOVED, WEIGHTS, method)
    assert packed.rows.shape == (32, width_of(packed.packing)) and CODEC.is_intact(packed)
    assert CODEC.unpack(packed, WEIGHTS, into := np.empty_like(MOVED))
    assert np.array_equal(into, MOVED)


@pytest.mark.parametrize(
    ("rows", "base", "method", "most"),
    [
        (TEXT, None, 1, 0.5),
        (WEIGHTS, None, 2, 0.71),
        (FLOATS, None, 4, 0.88),
        (WEIGHTS, RANDOM, 2, 0.71),
        (ALL_MOVED, WEIGHTS, DELTA + 2, 0.12),
    ],
)
def test_a_sample_shows_the_method(rows, base, method, most):
    assert estimate(rows, base).method == method
    assert CODEC.pack(0, rows, base, method).rows.size < most * rows.size


def test_what_would_be_no_narrower_is_not_packed():
    assert CODEC.pack(0, RANDOM, None, 1) is None
    assert CODEC.choose(0, RANDOM, None, 1e6) == CODEC.choose(0, RANDOM, None, 0) == PLAIN


@pytest.mark.parametrize(("rate", "method"), [(0, 2), (1e8, 2), (1e9, PLAIN)])
def test_it_compresses_if_that_takes_less_time_than_it_saves(rate, method):
    """The sample of 16 KiB takes 20 microseconds and saves 5 kB, so the two meet at 250 MB/s."""
    assert Zstd(count(0, 20e-6).__next__).choose(0, WEIGHTS, None, rate) == method


def as_packed(data):
    data += bytes(-len(data) % 2048)
    return Packed(packing_of(len(data) // 32, 1, 0), np.frombuffer(data, np.uint8).reshape(32, -1))


@pytest.mark.parametrize("size", [WEIGHTS.size - 1, WEIGHTS.size + 1, 1 << 28])
@pytest.mark.parametrize("claim", ["true", "none", "the block's"])
def test_what_unpacks_to_another_size_is_refused_in_a_fixed_memory(size, claim):
    compressor = zstandard.ZstdCompressor(write_content_size=False)
    frame = compressor.compress(bytes(size))
    if claim != "none":  # a frame's header, with a window and four bytes of size
        told = size if claim == "true" else WEIGHTS.size
        frame = frame[:4] + b"\x80" + frame[5:6] + told.to_bytes(4, "little") + frame[6:]
        assert zstandard.frame_content_size(frame) == told
    tracemalloc.start()
    try:
        assert not CODEC.unpack(as_packed(frame), None, np.empty_like(WEIGHTS))
        assert tracemalloc.get_traced_memory()[1] < 4 * WEIGHTS.size
    finally:
        tracemalloc.stop()


@given(st.integers(0, 1 << 20), st.integers(1, 255))
def test_damage_never_raises_and_is_always_seen(at, flip):
    packed = CODEC.pack(0, TEXT, None, 1)
    packed.rows.reshape(-1)[at % packed.rows.size] ^= flip
    CODEC.unpack(packed, None, np.empty_like(TEXT))
    assert not CODEC.is_intact(packed)


@pytest.mark.parametrize("planes", [2, 4])
@pytest.mark.parametrize("move", [compression.transpose, compression.transpose_with_numpy])
def test_planes_are_the_numbers_first_bytes_and_then_their_next(planes, move):
    move(RANDOM, split := np.empty_like(RANDOM), planes, True)
    assert split.tobytes() == b"".join(RANDOM.tobytes()[each::planes] for each in range(planes))
    move(split, joined := np.empty_like(RANDOM), planes, False)
    assert np.array_equal(joined, RANDOM)
