import sys
import threading
from functools import cache

import numpy as np
import pytest

from tests.gf import oracle

# Each crosses an edge of the loops: a vector, a strip, a band, a pass of inputs, a tile or a pack.
SHAPES = [(3, 5, width) for width in (1, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129, 257)]
SHAPES += [(n_out, 3, 203) for n_out in range(1, 18)]
SHAPES += [(9, n_in, 131) for n_in in (0, 1, 2, 31, 32, 33, 65)]
SHAPES += [(0, 3, 8), (1, 512, 32), (15, 35, 4096 + 131), (2, 2, 3 * 4096)]
SHAPES += [(3, 7, 100), (8, 9, 100), (7, 17, 16384 + 131)]
SHAPES += [(16, 0, 4096), (17, 33, 4096 + 131), (18, 2, 2 * 4096), (23, 3, 4096)]


@cache
def case(n_out, n_in, width):
    rng = np.random.default_rng([n_out, n_in, width])
    matrix = rng.integers(0, 256, (n_out, n_in), np.uint8)
    rows = rng.integers(0, 256, (n_in, width), np.uint8)
    return matrix, rows, oracle.product(matrix, rows)


@pytest.mark.parametrize("accumulate", [False, True])
def test_agrees_with_galois_at_odd_lengths_and_alignments(backend, accumulate):
    rng = np.random.default_rng(0)
    for n_out, n_in, width in SHAPES:
        matrix, rows, product = case(n_out, n_in, width)
        shifts = rng.integers(64, size=n_in)
        inputs = [
            memoryview(bytes(int(s)) + r.tobytes())[s:] for s, r in zip(shifts, rows, strict=True)
        ]
        arena = rng.integers(0, 256, (n_out, width + 70), np.uint8)
        expected = arena.copy()  # margins included: nothing may be written beside a row
        inside = np.s_[:, 3 : 3 + width]
        expected[inside] = product ^ arena[inside] if accumulate else product
        backend.multiply(matrix, inputs, list(arena[inside]), width, accumulate=accumulate)
        assert np.array_equal(arena, expected), (n_out, n_in, width)


def sparse_matrices():
    rng = np.random.default_rng(0)
    dense = rng.integers(1, 256, (6, 12), np.uint8)
    units = np.eye(12, dtype=np.uint8)
    yield np.zeros((2, 3), np.uint8)
    yield units[::-1] * np.arange(12, dtype=np.uint8) // 4  # zero rows, copies and multiples
    yield rng.permutation(np.vstack([units, dense[:3]]))
    yield np.hstack([units[:6, :6], dense])
    yield dense * (np.arange(12) % 3 == 0)
    yield np.kron(units[:4, :4], dense[:2, :2])
    for shape, filled in [((9, 20), 0.2), ((9, 20), 0.4), ((66, 5), 0.5), ((3, 259), 0.4)]:
        yield rng.integers(1, 4, shape, np.uint8) * (rng.random(shape) < filled)
    yield np.eye(3, 259, 255, np.uint8)  # ones on both sides of the edge of a part


@cache
def sparse_cases():
    """Rows long enough that zeros are looked for."""
    rng, cases = np.random.default_rng(1), []
    for matrix in sparse_matrices():
        rows = rng.integers(0, 256, (matrix.shape[1], 2048 + 3), np.uint8)
        cases.append((matrix, rows, oracle.product(matrix, rows)))
    return cases


@pytest.mark.parametrize("accumulate", [False, True])
def test_agrees_with_galois_on_zeros_and_unit_rows(backend, accumulate):
    for matrix, rows, product in sparse_cases():
        out = np.full_like(product, 0x5A)
        backend.multiply(matrix, [rows], [out], rows.shape[1], accumulate)
        assert np.array_equal(out, product ^ 0x5A * accumulate), matrix


def test_every_product_in_the_field(backend):
    elements = np.arange(256, dtype=np.uint8)
    table = np.empty((256, 256), np.uint8)
    backend.multiply(elements, [elements], [table], 256)
    assert np.array_equal(table, oracle.product(elements[:, None], elements[None]))
    assert table[2, 0x80] == 0x1D


def test_buffers_of_every_kind_may_hold_several_rows(backend):
    matrix, rows, product = case(3, 5, 33)
    inputs = (rows[:2], b"", rows[2].tobytes(), bytearray(rows[3]), memoryview(rows[4]))
    first, rest = bytearray(33), np.empty((2, 33), np.uint8)
    backend.multiply(matrix.tobytes(), inputs, [first, bytearray(), rest], 33)
    assert first + rest.tobytes() == product.tobytes()


def test_width_zero_does_nothing(backend):
    out = bytearray(b"kept")
    backend.multiply(b"any", [b""], [out], 0)
    assert out == b"kept"


def test_wrong_buffers_are_refused_before_anything_is_written(backend):
    memory = memoryview(bytearray(b"\x07" * 16))
    out = memory[:4]
    for reason, arguments in [
        ("whole number", (b"\1", [b"12345"], [out], 4)),
        ("whole number", (b"\1", [b"1234"], [memory[:5]], 4)),
        ("matrix needs", (b"\1\1", [b"1234"], [out], 4)),
        ("negative", (b"\1", [b"1234"], [out], -4)),
        ("overlaps", (b"\2", [out], [out], 4)),
        ("overlaps", (b"\2\2", [memory[3:7]], [memory[8:12], out], 4)),
        ("overlaps", (b"\2\2", [b"1234"], [memory[3:7], out], 4)),
        ("overlaps", (memory[1:2], [b"1234"], [out], 4)),
        ("contiguous", (b"\1", [np.zeros(8, np.uint8)[::2]], [out], 4)),
        ("writable|read-only", (b"\1", [b"1234"], [b"5678"], 4)),
        ("bytes-like", (b"\1", ["text"], [out], 4)),
    ]:
        with pytest.raises((ValueError, TypeError, BufferError), match=reason):
            backend.multiply(*arguments)
    with pytest.raises(TypeError):
        backend.multiply(b"\1", [b"1234"], [out], 4, acumulate=True)
    assert memory == b"\x07" * 16


def test_neighbouring_rows_do_not_overlap_and_buffers_are_let_go(backend):
    memory = bytearray(b"abcd\0\0\0\0")
    backend.multiply(b"\1", [memoryview(memory)[:4]], [memoryview(memory)[4:]], 4)
    memory += b"!"  # fails while anything still holds the buffer
    assert memory == b"abcdabcd!"


def test_big_products_let_other_threads_run():
    native = pytest.importorskip("sncpeer.gf._native")

    ran, out = [], bytearray(64 << 16)
    arguments = bytes(64 * 64), [bytes(64 << 16)], [out], 1 << 16
    gate = threading.Lock()
    gate.acquire()
    other = threading.Thread(target=lambda: ran.append(gate.acquire()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # so that only a released GIL lets the other thread in
    try:
        other.start()
        gate.release()
        for _ in range(2000):
            native.multiply(*arguments)
            if ran:
                break
        assert ran
    finally:
        sys.setswitchinterval(interval)
        other.join()
